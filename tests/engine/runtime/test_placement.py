"""Dask's habits: the default client, and the dashboard."""

import os
import re
import threading
import urllib.request
import warnings

import dask
import psutil
import pytest
from distributed import Client

from mcengine.engine.runtime.clusters import local_workers
from mcengine.engine.runtime.placement import Placement
from mcengine.engine.runtime.scaling import Size
from tests.engine.toy import Squares, expected_totals, run


@pytest.fixture(scope="module")
def cluster():
    with local_workers(Size(1, 1)) as executor:
        executor.client.wait_for_workers(1)
        yield executor.client.cluster


def ran_here(placement, **options):
    """Blocks that run in this process leave their calls in the study."""
    study = Squares(**options)
    assert run(study, None, placement.executor()).total.values.tolist() == expected_totals(25)
    return bool(study.calls)


def test_the_active_client_is_used_unless_a_place_is_given(cluster):
    with Client(cluster), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert not ran_here(Placement())
        assert ran_here(Placement(threads=1))
        with dask.config.set(scheduler="threads"):
            assert ran_here(Placement())
    assert ran_here(Placement())


def test_a_run_inside_a_task_stays_on_its_worker(cluster):
    def inner():
        from distributed import get_client

        from mcengine.engine.runtime.default_client import active_client

        get_client()
        return active_client()

    with Client(cluster) as client:
        assert client.submit(inner).result() is None


def test_threads_stand_in_for_an_active_client_with_other_code(cluster, monkeypatch):
    monkeypatch.setattr("mcengine.engine.runtime.health.code_identity", lambda: "newer code")
    with Client(cluster), pytest.warns(UserWarning, match="local threads.*1 of 1 workers"):
        assert ran_here(Placement())


def test_threads_stand_in_where_the_study_cannot_be_sent(cluster):
    lock = threading.Lock()
    with Client(cluster), pytest.warns(UserWarning, match="local threads.*cannot be sent"):
        assert ran_here(Placement(), before=lambda *_: lock)


def test_threads_stand_in_for_an_active_client_without_workers():
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=0, **where), pytest.warns(UserWarning, match="local threads.*no workers"):
        assert ran_here(Placement())


def test_a_dashboard_that_cannot_be_served_is_mentioned(caplog):
    assert ran_here(Placement(threads=1, dashboard=True))
    assert "dashboard is not used" in caplog.text


@pytest.mark.slow
def test_the_dashboard_is_on_loopback(caplog):
    pytest.importorskip("bokeh")
    caplog.set_level("INFO", "mcengine")
    with Placement(workers=1, dashboard=True).executor():
        (link,) = re.findall(r"http://127\.0\.0\.1:\d+/status", caplog.text)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(link) as page:
            assert b"Dask Diagnostic UI" in page.read()
        ports = [one for one in psutil.Process(os.getpid()).net_connections() if one.status == psutil.CONN_LISTEN]
        assert {one.laddr.ip for one in ports} == {"127.0.0.1"}
