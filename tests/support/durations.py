"""A small simulated survey of spells, with everything that makes standard errors hard."""

import numpy as np
import polars as pl

DESIGNS = {
    "model": {},
    "cluster": {"weight": "w"},
    "design": {"weight": "w", "strata": "region", "psu": "psu"},
    "strata": {"weight": "w", "strata": "region"},
    "replicate": {"weight": "w", "replicates": "rw{n}", "fay": 0.5},
}


def under(name):
    """The arguments of `fit` for one of DESIGNS."""
    return {"design": DESIGNS[name]} | ({"variance": "model"} if name == "model" else {})


def survey_spells(whole=True, late=True):
    """600 spells of 300 people in 5 strata of 4 PSUs, with two exits, unequal weights and 12 Fay replicates."""
    random = np.random.default_rng(7)
    psu = random.integers(20, size=300)
    weight = random.integers(50, 400, size=300).astype(float)
    signs = random.choice([0.5, 1.5], size=(12, 20))
    people = pl.DataFrame(
        {
            "person_id": np.arange(1, 301),
            "region": psu // 4,
            "psu": psu % 4,
            "w": weight,
            "group": random.choice(["a", "b", "c"], size=300),
            "x": random.normal(size=300).round(2),
            "frailty": random.gamma(3, 1 / 3, size=300) * (0.6 + psu / 25),
            **{f"rw{r + 1}": weight * signs[r, psu] for r in range(12)},
        }
    )
    spells = people[np.repeat(np.arange(300), np.arange(300) % 3 + 1)]
    rate = 0.15 * spells["frailty"].to_numpy() * np.where(spells["group"] == "b", 1.4, 1)
    time, limit = random.exponential(1 / rate), random.uniform(0, 14, size=600)
    entry = late * random.integers(4, size=600) * (random.random(600) < 0.3)
    seen = np.minimum(time, limit)
    return spells.drop("frailty").with_columns(
        entry=entry,
        duration=entry + (np.ceil(seen) if whole else np.ceil(seen * 64) / 64),
        event=(time <= limit).astype(int),
        next_state=pl.when(pl.Series(time <= limit)).then(
            pl.Series(random.choice(["job", "school"], size=600, p=[0.6, 0.4]))
        ),
    )


def within_monte_carlo_error(covered, conservative=0.0):
    """Whether a share of 95% intervals that covered is within three standard errors of 95%."""
    reach = 3 * np.sqrt(0.95 * 0.05 / len(covered))
    return 0.95 - reach <= np.mean(covered) <= 0.95 + reach + conservative


if __name__ == "__main__":
    forms = [(True, True), (False, True), (False, False)]
    frames = [survey_spells(whole, late).with_columns(whole=int(whole), late=int(late)) for whole, late in forms]
    print(pl.concat(frames).write_csv(), end="")
