"""Choosing within the budgets. It sees choices, costs and losses, and no kind of layer."""

from tnlayers.compress._search._allocate import LOSS_FOR_GROUPS, Tolerances, slack
from tnlayers.compress._search._attribution import batches_by_round
from tnlayers.compress._search._budget import BAND, NOUNS, Budget, make_budget, parse_budgets
from tnlayers.compress._search._estimate import Estimate, estimate_losses
from tnlayers.compress._search._knapsack import Losses, Plan
from tnlayers.compress._search._rejected import Rejected, best_rejected
from tnlayers.compress._search._smallest import Floor, smallest_reaching
from tnlayers.compress._search._space import SearchSpace, make_search_space
from tnlayers.compress._search._stock import StockSearch
from tnlayers.compress._search._trials import Trials, trial_evaluator
from tnlayers.compress._search._whole_plans import PlanSampler
from tnlayers.compress._search._within_time import choose_within_time
from tnlayers.compress._search._worth_the_time import limit_worth_keeping
