"""A staged run that is killed goes on from its folder to the series of an unbroken one."""

import json
import os
import shutil

import numpy as np
from physics.running import assert_close
from physics.test_stages import busy

import mpet_app


def test_a_kill_before_any_saved_step_restarts_to_the_same_series(tmp_path, monkeypatch):
    folder, remains, replace = tmp_path / "run", [], os.replace

    def copy_first(source, target):
        """What a kill would leave: the step's file is written, but does not have its name yet."""
        if str(target).endswith(".vtkhdf") and any(folder.glob("steps/0*.vtkhdf")):
            remains.append(shutil.copytree(folder, tmp_path / str(len(remains))))
        replace(source, target)

    output = {"dir": str(folder), "every": 3, "figures": False}
    (tmp_path / "case.yaml").write_text(json.dumps(busy() | {"output": output}))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copy_first)
        whole = mpet_app.run(tmp_path / "case.yaml", quiet=True).series
    last_saved = [mpet_app.load(remain).times[-1] for remain in remains]
    assert set(np.searchsorted([0.7, 1.2, 1.6, 2.4], last_saved)) == {0, 1, 2, 3, 4}
    for remain in remains:
        again = mpet_app.run(restart=remain, quiet=True).series
        for name in "time", "mean_pressure.w", "well.a.flow.w", "volume_change":
            assert_close(np.nan_to_num(again[name]), np.nan_to_num(whole[name]))
