"""What random numbers are for. Each purpose is a stream of its own, so no two uses overlap."""

from enum import IntEnum, unique


@unique
class Purpose(IntEnum):
    """Add a line for a new use. Never renumber one: that changes every seeded result."""

    DIFFUSION = 1
    BRIDGE = 2
    PASSAGE_TIME = 3
    PASSAGE_ROOT = 4
    JUMP_TIME = 5
    JUMP_SIZE = 6
    GAMMA = 7
    GAMMA_TEST = 8
    GAMMA_RETRY = 9
    TRANSVERSE = 11
    SCRAMBLE = 12
    USER_PROCESS = 13
    VARIANCE = 14
    JUMP_POSITION = 101
    JUMP_BRIDGE = 102
    INNER_DATES = 103
    DEBT = 201
    TRADING_NOISE = 202
    RESAMPLE = 203
    POPULATION = 204
    USER_ESTIMATOR = 205
    PORTFOLIO_FACTOR = 601
    PORTFOLIO_NOISE = 602
    PORTFOLIO_NOISE_DIGITS = 603
    PORTFOLIO_RECOVERY = 604
    PORTFOLIO_COMPONENT = 605
    PORTFOLIO_PILOT = 606
    PORTFOLIO_FIRM = 607
    PORTFOLIO_FACTOR_STEP = 608
    PORTFOLIO_FACTOR_DIP = 609
    PORTFOLIO_JUMP = 610
    DEFAULT_LEVEL = 801
    EXTINCTION = 802
    SHORT_RATE = 803
    TILT_DATE = 804
