"""A study of one large site and several that are too small to answer anything by themselves."""

import numpy as np
import pandas as pd
import pytest

import fedlsq
from fedlsq.services.network.keys import generate
from support.planted import hospital
from support.studies import Sites, Study, write_wards

SIZES = {"big": 120, "mid": 25, "few": 6, "two": 2}
FORMULA = "died ~ age + ward"


def centres(frame=None, sizes=SIZES):
    """Divide a table among sites. Its first row goes to the last site."""
    frame = hospital(0, sum(sizes.values())) if frame is None else frame
    ends = np.cumsum(list(sizes.values())[::-1])
    parts = [frame[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    return dict(zip(sizes, parts[::-1], strict=True))


def pooling_sites(folder, frames=None, **guards):
    """Sites that all have --pool-limits."""
    frames = centres() if frames is None else frames
    folder.mkdir(exist_ok=True)
    return Sites(folder, frames, pooling=frames, **guards)


def real_centres(data, study):
    frame = pd.read_csv(data / "studies" / f"{study}.csv")
    return {name: rows.drop(columns="hospital") for name, rows in frame.groupby("hospital")}


class KeyedStudy(Study):
    """A masked study in which every party has a key, and the sites have --peers."""

    def __init__(self, launch, folder, frames):
        super().__init__(launch, folder)
        self.frames, self.files, self.keys = frames, write_wards(folder, frames), folder / "keys"
        roles = dict.fromkeys(frames, "agent") | {"server": "server", "east": "relay", "ana": "analyst"}
        for name, role in roles.items():
            generate(name, role, self.keys)

    def as_party(self, name, parent="server"):
        return "--key", self.keys / f"{name}.key", "--server-key", self.keys / f"{parent}.pub"

    async def start_server(self, *flags):
        words = ["--secure-sum", "--key", self.keys / "server.key", "--allow", self.keys, *flags]
        return await self.server(*words, sites=",".join(self.frames))

    async def start_agent(self, name, *flags, parent="server", **how):
        return await self.agent(name, *self.as_party(name, parent), "--peers", self.keys, *flags, **how)

    async def start_fit(self):
        return await self.ask("fit", FORMULA, "--family", "binomial", "--json", *self.as_party("ana"))

    def assert_is_pooled_fit(self, result):
        pooled = fedlsq.fit(FORMULA, self.frames, family="binomial")
        assert (result["rows"], result["site_rows"]["two"]) == (pooled.nobs, None)
        assert result["x"] == pytest.approx(pooled.x, rel=1e-8)
