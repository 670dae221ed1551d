"""What vendors and people call the quantities of a calibration. Earlier spellings are preferred."""

from mcengine.tables.names import DATE, FIRM, spellings

FRED_RATES = spellings(
    "dgs1, dtb1yr, gs1, tb1yr, wgs1yr, dgs6mo, dtb6, tb6ms, dgs3mo, dtb3, tb3ms, wtb3ms, gs3m, dgs1mo, dtb4wk, dff, "
    "fedfunds, effr, sofr, dgs2, dgs3, dgs5, dgs10, gs10"
)
PERCENT_RATES = (*FRED_RATES, "nrrdata", *spellings("riflgfcy01 n b, riflgfcy01 n m, riflgfcy01 n wf, 1 yr"))
"""Series that are published in percent. The last are the one-year yields of H.15 and of the US Treasury."""
SIGNED_PRICES = spellings("prc, altprc, dlyprc, mthprc")
"""CRSP marks the middle of bid and ask with a minus sign."""
VENDOR_UNITS = {
    1e3: spellings("dsmvtll, dsmvosd, msmvttl, wsmvttl, shrout, dlycap, mthcap"),
    1e6: spellings("lt, ltq, dlc, dlcq, dltt, dlttq, lct, lctq, atq, at, csho, cshoq, mkvalt, mkvaltq, bs tot liab2"),
}
LIABILITIES = spellings(
    "total liabilities, liabilities, liability, total liab, tot liabilities, total liabilities net minority interest, "
    "lt, ltq, bs tot liab2, a002000000, 负债合计, 总负债, 부채총계, 부채, verbindlichkeiten, wc03351"
)
"""The headings of `debt` that mean all liabilities."""
GROUPS = spellings("group, sector, industry")

KNOWN = {
    "firm": FIRM,
    "date": DATE,
    # Beside a market value, a column called equity is the book value.
    "equity": (
        *spellings(
            "market cap, market capitalization, market capitalisation, market value, market value of equity, "
            "market equity, equity market value, total market value, equity value, mkt cap, mcap, mkt val, "
            "cur mkt cap, company market cap, dsmvtll, msmvttl, wsmvttl, dlycap, mthcap, mkvalt, mkvaltq, total mv, "
            "stockvalue, capitalization, capitalisation, mve, 总市值, 日个股总市值, 市值, 股权价值, "
            "marktkapitalisierung, 시가총액"
        ),
        *spellings("equity, me, mv, cap, e"),
    ),
    "price": (
        *spellings("close, closing price, close price, close last, price close, last price, px last, price"),
        *spellings("share price, stock price, prc, dlyprc, mthprc, prccd, prccm, prccq, prcc f, clsprc, mclsprc"),
        *spellings("altprc, last, adj close, adjusted close, 收盘价, 日收盘价, schlusskurs, kurs, 종가"),
    ),
    "shares": spellings(
        "shares outstanding, outstanding shares, common shares outstanding, number of shares, ordinary shares number, "
        "share count, total shares, shrout, cshoc, cshoq, csho, eqy sh out, nshrttl, share issued, 总股本, 总股数, "
        "common stock shares outstanding, nosh"
    ),
    "equity_volatility": spellings(
        "equity vol, sigma e, sigma equity, vol e, volatility of equity, stock volatility, annual volatility, "
        "annualized volatility, annualised volatility, volatility, sigma, 股权波动率"
    ),
    "debt": (
        *spellings("default point, default barrier, dpt, total liabilities, liabilities, liability, total liab"),
        *spellings(
            "tot liabilities, total liabilities net minority interest, lt, ltq, bs tot liab2, a002000000, "
            "负债合计, 总负债, 违约点, 부채총계, 부채"
        ),
        *spellings("debt, face value of debt, face value, total debt, verbindlichkeiten, wc03351, wc03255, f, d"),
    ),
    "short_term_debt": spellings(
        "short debt, st debt, current debt, debt in current liabilities, dlc, dlcq, bs st borrow, current liabilities, "
        "total current liabilities, short term liabilities, lct, lctq, a002100000, "
        "流动负债合计, 流动负债, 短期负债, short term, std, sd, "
        "short term debt & current port, short long term debt, wc03051, 유동부채"
    ),
    "long_term_debt": spellings(
        "long debt, lt debt, dltt, dlttq, bs lt borrow, long term liabilities, non current liabilities, "
        "total non current liabilities, total non current liabilities net minority interest, a002200000, "
        "非流动负债合计, 非流动负债, 长期负债, long term, ltd, ld, wc03251, 비유동부채"
    ),
    "other_liabilities": spellings("other liab, total other liabilities, 其他负债"),
    "total_assets": spellings("assets, book assets, atq, at, bs tot asset, a001000000, 资产总计, 总资产"),
    "book_equity": spellings(
        "total equity, total equity gross minority interest, shareholders equity, stockholders equity, "
        "total shareholders equity, total stockholders equity, teqq, teq, seqq, seq, a003000000, 所有者权益合计, "
        "total shareholder equity, ceqq, ceq, common equity, common stock equity, 股东权益合计"
    ),
    "rate": (
        *spellings(
            "risk free rate, riskless rate, risk free, rf, rf year, rf rate, interest rate, t bill, t bill rate"
        ),
        *PERCENT_RATES,
        *spellings("treasury rate, yield, 无风险利率, 利率, r"),
    ),
    "maturity": spellings(
        "debt maturity, time to maturity, years to maturity, months to maturity, days to maturity, maturity years, "
        "maturity months, maturity days, maturity date"
    ),
    "drift": spellings("asset drift, expected asset return"),
    "payout": spellings("payout rate, asset payout"),
}
