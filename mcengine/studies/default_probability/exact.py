"""The closed forms beside the simulation. They have a stage of their own, since some solve a differential equation."""

import itertools
from collections.abc import Sequence

import numpy as np

from mcengine.engine.plan import Block, Stage, Variable
from mcengine.simulation.sampler import Case, Sampler
from mcengine.studies.default_probability.design import Question

STAGE = "closed_forms"
QUANTITIES = ("pd", "lgd", "spread")
_PER_BLOCK = 64


def exact_stage(questions: Sequence[Question]) -> Stage | None:
    """None if no question has a closed form."""
    if not any(question.sampler.model.has_closed_form(question.case.rule) for question in questions):
        return None
    passages = {(one.sampler.model._kind, one.pricing) for one in questions if one.case.rule == "first_passage"}
    revisions = {
        "compiled": any(kind in ("cev", "kou") for kind, _ in passages),
        "black-cox": ("gbm", True) in passages,
    }
    return Stage(
        STAGE,
        dims={"question": len(questions), "quantity": len(QUANTITIES)},
        split={"question": _PER_BLOCK},
        variables={"value": Variable(("question", "quantity"))},
        compute=exact_block,
        inputs=[(question.sampler, question.case, question.pricing) for question in questions],
        key=" ".join(name for name, applies in revisions.items() if applies),
        describe=lambda block: f"closed forms from {questions[block['question'].start]}",
    )


def exact_block(questions: Sequence[tuple[Sampler, Case, bool]], block: Block) -> dict[str, np.ndarray]:
    own = questions[block["question"]]
    values = np.full((len(own), len(QUANTITIES)), np.nan)
    kinds = [(sampler, case.rule, pricing) for sampler, case, pricing in own]
    for sampler, rule, pricing in dict.fromkeys(kinds):
        if sampler.model.has_closed_form(rule):
            rows = [kind == (sampler, rule, pricing) for kind in kinds]
            found = sampler.exact([case for _, case, _ in itertools.compress(own, rows)], pricing)
            for quantity, value in found.items():
                values[rows, QUANTITIES.index(quantity)] = value
    return {"value": values}
