from .data.labelled import open_dataset as open_dataset
from .errors import UserError as UserError
from .harness.ablate import ablate as ablate
from .harness.couple import couple as couple
from .harness.evaluate import evaluate as evaluate
from .harness.explain import explain_model as explain_model
from .harness.score import score as score
from .models.check import check as check
from .models.constraints import constrain as constrain
from .models.export import export as export
from .models.load import load_model as load_model
from .models.spec import Spec as Spec
from .physics.vertical import Columns as Columns
from .results.result import Result as Result
from .scoring.compare import compare as compare
from .speed.sweep import measure_speed as measure_speed
from .tasks.definition import Derived as Derived
from .tasks.definition import Diagnostic as Diagnostic
from .tasks.definition import Prognostic as Prognostic
from .tasks.definition import Task as Task
from .tasks.definition import Track as Track
from .tasks.definition import Variable as Variable
from .tasks.regimes import RegimeDefinition as RegimeDefinition
from .tasks.regimes import RegimeFamily as RegimeFamily
from .training.train import train as train

__version__: str
