"""The model contract, loaders, normalisation and constraints."""

import sys

from subgridbench.models.moved import FormerNames

sys.meta_path.append(FormerNames())
