"""How each loan is repaid and discounted, and its stage."""

import re

import numpy as np

from mcengine.errors import suggest
from mcengine.portfolio.periods.repayment import Amortisation, Repayment, Steps
from mcengine.studies.portfolio.inputs.files import Inputs
from mcengine.studies.portfolio.inputs.holdings import KNOWN, Holdings
from mcengine.studies.portfolio.inputs.marginals import Marginals
from mcengine.studies.portfolio.inputs.maturities import LONGEST_MATURITY
from mcengine.studies.portfolio.inputs.years_left import years_left
from mcengine.studies.projection.inputs.schedules import read_schedules
from mcengine.studies.projection.scenario import Scenario
from mcengine.tables.names import spellings
from mcengine.tables.wording import agreeing, counted

KNOWN_COLUMNS = KNOWN | {
    "coupon": (*KNOWN["coupon"], *spellings("interest rate, loan rate, contract rate, contractual rate, int rate")),
    "discount_rate": spellings("effective interest rate, effective rate, eir"),
    "amortisation": spellings(
        "amortization, amortisation type, amortization type, amort type, repayment, repayment type, repayment method, "
        "repayment profile"
    ),
    "stage": spellings("ifrs 9 stage, ifrs stage, ecl stage, impairment stage"),
}
_WORDS = {
    Amortisation.BULLET: ("bullet", "interest only", "at maturity", "none"),
    Amortisation.LINEAR: ("linear", "straight line", "equal principal", "constant principal", "serial"),
    Amortisation.ANNUITY: ("annuity", "level payment", "equal payment", "constant payment", "french"),
    Amortisation.SCHEDULE: ("schedule", "scheduled", "custom"),
}
_KINDS = {word: kind for kind, words in _WORDS.items() for word in words}
_UNSAID = -1
_STAGE = re.compile(r"(?:s(?:tage)?[ _]?)?([123])(?:\.0)?|poci", re.IGNORECASE)


def read_repayment(
    scenario: Scenario, holdings: Holdings, inputs: Inputs, marginals: Marginals, defaulted: np.ndarray
) -> tuple[Repayment, np.ndarray]:
    """With it comes each loan's own maturity, which is infinite where it has none."""
    steps, ends = read_schedules(scenario, holdings, inputs)
    maturity, kinds = _maturities(scenario, holdings, inputs), _kinds(holdings)
    is_scheduled, header = ~np.isnan(ends), holdings.find("amortisation")
    rule = "the key schedule gives no balances for this loan. Add them, or choose another kind of repayment"
    holdings.refuse((kinds == Amortisation.SCHEDULE) & ~is_scheduled, header, rule)
    if (overruled := is_scheduled & ~np.isin(kinds, (_UNSAID, Amortisation.SCHEDULE))).any():
        holdings.table.warn(f"column {header!r} is not used for {counted(overruled.sum(), 'loan')} with a schedule.")
    kinds, maturity = np.where(is_scheduled, Amortisation.SCHEDULE, kinds), np.fmin(maturity, ends)
    if scenario.amortisation is not None and not (kinds == _UNSAID).any():
        inputs.notices.append("amortisation is not used, as every loan has its own.")
    kinds[kinds == _UNSAID] = _KINDS[scenario.amortisation or "bullet"]
    if (endless := np.isin(kinds, (Amortisation.LINEAR, Amortisation.ANNUITY)) & np.isinf(maturity)).any():
        if holdings.find("maturity") is None:
            raise holdings.table.lacks("maturity", ", which loans need if they are to amortise")
        kinds[endless] = Amortisation.BULLET
    coupon, discount_rate = _rates(scenario, holdings, inputs, marginals, kinds == Amortisation.ANNUITY)
    held = max(scenario.periods / scenario.periods_per_year, 1.0)
    _tell_of_endless(holdings, inputs, np.isinf(maturity), held)
    # What a firm in default owes is lost today.
    is_lost, order = defaulted[holdings.firm_of_row], holdings.order
    lives = np.where(is_lost | np.isinf(maturity), held, maturity)
    kinds, discount_rate = np.where(is_lost, Amortisation.BULLET, kinds), np.where(is_lost, 0.0, discount_rate)
    steps = Steps(*(column[~is_lost[order][steps.loan]] for column in steps))
    terms = lives[order], kinds[order], coupon[order], discount_rate[order]
    frequencies = scenario.coupons_per_year or scenario.periods_per_year, scenario.periods_per_year
    return Repayment(holdings.exposure, *terms, steps, *frequencies), maturity[order]


def _maturities(scenario: Scenario, holdings: Holdings, inputs: Inputs) -> np.ndarray:
    """By row, with infinity where there is none."""
    table, header = holdings.table, holdings.find("maturity")
    if scenario.stop_at_maturity and header is None and scenario.schedule is None:
        raise table.lacks("maturity", ", or leave stop_at_maturity out")
    is_date_used = "schedule" in inputs.tables and bool(inputs.tables["schedule"].used_for(["date"]))
    years = years_left(scenario.model_copy(update={"stop_at_maturity": True}), table, header, is_date_used)
    rule = f"a maturity may be up to {LONGEST_MATURITY} years ahead. Correct it, or leave it blank"
    holdings.refuse(years > LONGEST_MATURITY, next(iter(table.used_for(["maturity"])), None), rule)
    return np.where(years > 0, years, np.inf)


def _tell_of_endless(holdings: Holdings, inputs: Inputs, endless: np.ndarray, held: float) -> None:
    table, lifetime = holdings.table, f"{held:g} {agreeing(held, 'year', 'years')}"
    if holdings.find("maturity") is None and endless.all():
        inputs.other_reading.append(f"no maturities, so every loan is held in full, and its lifetime is {lifetime}.")
    elif endless.any():
        table.warn(
            f"{counted(endless.sum(), 'loan')}, first in {table.place(int(endless.argmax()))}, with no maturity ahead: "
            f"each is held in full, and its lifetime is {lifetime}. Give maturities, or delete what has been repaid."
        )


def _kinds(holdings: Holdings) -> np.ndarray:
    """By row."""
    if (header := holdings.find("amortisation")) is None:
        return np.full(len(holdings.table), _UNSAID)
    codes, texts = holdings.table.labels(header)
    words = [re.sub(r"[\W_]+", " ", text.casefold()).strip().removesuffix("s") for text in texts]
    for code, word in enumerate(words):
        if word and word not in _KINDS:
            choices = suggest(word, [words[0] for words in _WORDS.values()])
            holdings.refuse(codes == code, header, f"that is not a kind of repayment. {choices}")
    return np.array([_KINDS.get(word, _UNSAID) for word in words])[codes]


def _rates(
    scenario: Scenario, holdings: Holdings, inputs: Inputs, marginals: Marginals, is_annuity: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """By row, the coupon and the discount rate. Each stands in for the other."""
    table, header = holdings.table, holdings.find("coupon")
    if header is None and not marginals.modelled.any() and (header := holdings.find("rate")):
        table.use(header, "coupon")  # no model is there to take it as the riskless rate
    coupon = holdings.fractions(header, "a coupon rate")
    own = holdings.fractions(holdings.find("discount_rate"), "a discount rate")
    if scenario.discount_rate is not None and not np.isnan(own).any():
        inputs.notices.append("discount_rate is not used, as every loan has one in the table.")
    discount_rate = np.where(np.isnan(own), coupon if scenario.discount_rate is None else scenario.discount_rate, own)
    coupon = np.where(np.isnan(coupon), discount_rate, coupon)
    if header is None and (is_annuity & np.isnan(coupon)).any():
        raise table.lacks("coupon", ", the yearly interest rate that an annuity needs")
    holdings.refuse(is_annuity & np.isnan(coupon), header, "an annuity needs its interest rate. Fill it in")
    if (lacking := np.isnan(discount_rate)).all():
        inputs.other_reading.append("no coupons and no discount_rate, so credit losses are not discounted.")
    elif lacking.any():
        table.warn(
            f"the credit losses of {counted(lacking.sum(), 'loan')}, first in {table.place(int(lacking.argmax()))}, "
            "are not discounted, for want of a rate. Fill it in, or give discount_rate."
        )
    return np.nan_to_num(coupon), np.nan_to_num(discount_rate)


def read_stages(holdings: Holdings, defaulted: np.ndarray) -> np.ndarray | None:
    """Over loans: 1, 2 or 3. Loans that were impaired when they were bought count as 2."""
    if (header := holdings.find("stage")) is None:
        return None
    table = holdings.table
    codes, texts = table.labels(header)
    stages = np.array([int(found[1] or 2) if (found := _STAGE.fullmatch(text)) else 0 for text in texts])[codes]
    holdings.refuse(stages == 0, header, "a stage is 1, 2, 3 or POCI. Correct it")
    if (alive := (stages == 3) & ~defaulted[holdings.firm_of_row]).any():
        table.warn(
            "stage 3 takes the lifetime credit loss at the firm's PD, which is below 1 for "
            f"{counted(alive.sum(), 'loan')}, first in {table.place(int(alive.argmax()))}. Give a firm in default a "
            "pd of 1, or the rating of default."
        )
    return stages[holdings.order]
