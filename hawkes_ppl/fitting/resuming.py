"""What a call takes over from its checkpoint."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from hawkes_ppl.compat import records
from hawkes_ppl.inference.planning import EarlierRun
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.runtime import checkpoint_file
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.checkpoint_file import Checkpoint


class SavedRun(NamedTuple):
    """The checkpoint in a file of any version."""

    checkpoint: Checkpoint
    is_of_version_1: bool

    @classmethod
    def read(cls, checkpointer: Checkpointer) -> "SavedRun | None":
        """Read the checkpointer's file, if it has one already."""
        if checkpointer.path is None:
            return None
        archive = checkpoint_file.read(checkpointer.path, checkpointer.placement)
        if archive is None:
            return None
        if archive.header["checkpoint_version"] == 1:
            return cls(records.upgraded_checkpoint(archive), is_of_version_1=True)
        return cls(checkpoint_file.parse(archive), is_of_version_1=False)

    def continued(
        self, problem: Problem, chosen_by_user: Collection[str]
    ) -> tuple[Problem, EarlierRun]:
        """Return the problem under the run's default priors, and the run.

        The call's own priors, which were `chosen_by_user`, stay, and must be the run's too.
        """
        recipe = self.checkpoint.recipe
        if self.is_of_version_1:
            recipe = records.with_its_priors(recipe, problem)
        priors = recipe.priors.defaults(chosen_by_user)
        if problem.capabilities.engines.shrinkage is None:  # the call has switched it off
            priors = replace(priors, shrinkage=None)
        return problem.with_priors(priors), EarlierRun(recipe, checkpoint=self.checkpoint)
