"""Distillation: training factors to give the dense model's outputs, and the loss that it lowers."""

from tnlayers.compress._distill._augment import random_views
from tnlayers.compress._distill._distill import (
    Distillation,
    affordable_steps,
    distill,
    samples_per_step,
)
from tnlayers.compress._distill._student import within_memory
from tnlayers.compress._distill._teacher import Teacher, gives_channels_first
from tnlayers.compress._distill._trainee import Trainee
