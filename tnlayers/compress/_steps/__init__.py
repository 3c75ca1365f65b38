"""The five steps of the pipeline, one to a file. Each takes values, and returns one."""

from tnlayers.compress._steps._analyse import analyse, list_choices, open_inputs
from tnlayers.compress._steps._calibrate import calibrate
from tnlayers.compress._steps._fit import fit_plan, held_out_agreement, improve
from tnlayers.compress._steps._measure import Compressed, Prepared, build, measure
from tnlayers.compress._steps._measure_terms import Corrections, measure_terms, require_runs
from tnlayers.compress._steps._retry import best_fitted
from tnlayers.compress._steps._search import FAR_BELOW, Search
from tnlayers.compress._steps._terms import choose_terms, list_terms, pair
from tnlayers.compress._steps._without_input import prepare_weights
