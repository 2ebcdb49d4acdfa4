"""Gains as functions of the iteration: step sizes and perturbation sizes."""

from spsainfer.schedules._schedules import ConstantSchedule, PowerSchedule, StepSchedule

__all__ = ["ConstantSchedule", "PowerSchedule", "StepSchedule"]
