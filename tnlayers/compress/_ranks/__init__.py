"""Choosing formats and ranks: the candidates, their estimated losses, and the knapsack."""

from tnlayers.compress._ranks._budget import Budget, make_budget, parse_budgets
from tnlayers.compress._ranks._candidates import Candidate, candidates_in
from tnlayers.compress._ranks._choose import choose_ranks, smallest_agreeing
from tnlayers.compress._ranks._estimate import estimate_losses, solved_already
from tnlayers.compress._ranks._search_space import SearchSpace, make_search_space
from tnlayers.compress._ranks._trials import Trials, trial_evaluator

__all__ = [
    "Budget",
    "Candidate",
    "SearchSpace",
    "Trials",
    "candidates_in",
    "choose_ranks",
    "estimate_losses",
    "make_budget",
    "make_search_space",
    "parse_budgets",
    "smallest_agreeing",
    "solved_already",
    "trial_evaluator",
]
