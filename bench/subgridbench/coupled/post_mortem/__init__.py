"""Why a run crashed, or where a run that lasted drifted."""
