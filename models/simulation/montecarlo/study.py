"""What a simulation study is made of: designs, chunks of draws, and a summary."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any
from zlib import crc32

import numpy as np
import polars as pl

from sojourn.schemas.tables.declaration import Declaration


@dataclass(frozen=True)
class Simulation:
    name: str
    table: Declaration
    designs: Sequence[Any]
    # Rows of estimates from this many samples of one design.
    draw: Callable[[Any, np.random.Generator, int], pl.DataFrame]
    summarise: Callable[[pl.DataFrame], pl.DataFrame]
    default_draws: int
    draws_per_chunk: int

    def chunks(self, seed: int, draws: int | None = None) -> list["Chunk"]:
        draws, size = draws or self.default_draws, self.draws_per_chunk
        return [
            Chunk(self, design, start // size, min(size, draws - start), seed)
            for design in range(len(self.designs))
            for start in range(0, draws, size)
        ]

    def summary(self, parts: Sequence[pl.DataFrame], seed: int) -> pl.DataFrame:
        """The rows of `table`, from the results of the chunks."""
        rows = self.summarise(pl.concat(parts)).with_columns(seed=pl.lit(seed, pl.Int64))
        return rows.select(self.table.names).fill_nan(None)


@dataclass(frozen=True)
class Chunk:
    """Some draws of one design. Its random numbers depend on these fields alone, so it may run anywhere."""

    simulation: Simulation
    design: int
    number: int
    draws: int
    seed: int

    def run(self) -> pl.DataFrame:
        key = (crc32(self.simulation.name.encode()), self.design, self.number)
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
        return self.simulation.draw(self.simulation.designs[self.design], rng, self.draws)


def mc_error(values: pl.Expr) -> pl.Expr:
    """The Monte Carlo standard error of a mean over the draws."""
    return values.std() / values.count().sqrt()


def shared_columns(truth: pl.Expr | float) -> dict[str, pl.Expr]:
    """From the columns `estimate`, `conf_low` and `conf_high`, which are NULL where a fit failed."""
    covers = ((pl.col("conf_low") <= truth) & (pl.col("conf_high") >= truth)).cast(pl.Float64)
    return {
        "n_draws": pl.len(),
        "n_failed": pl.col("estimate").null_count(),
        "coverage": covers.mean(),
        "coverage_mc_error": mc_error(covers),
    }
