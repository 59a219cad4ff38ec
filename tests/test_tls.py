"""A cluster of `dask scheduler` and `dask worker` processes that speak TLS alone."""

import asyncio
import json
import ssl
import subprocess
import time
from contextlib import ExitStack

import dask
import pytest
import yaml
from distributed import rpc
from distributed.comm import CommClosedError
from recipes import RECONSTRUCT, assert_as_on_threads, environment, make_certificates, write_scan

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def tls_of(config):
    return yaml.safe_load(config.read_text())["distributed"]["comm"]["tls"]


def configured(tls):
    return dask.config.set({f"distributed.comm.tls.{name}": value for name, value in tls.items()})


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the configuration file that admits a client."""
    folder = tmp_path_factory.mktemp("cluster")
    config, contact = make_certificates(folder / "tls"), folder / "scheduler.json"
    with ExitStack() as stack:
        for words in (["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2):
            command = ["dask", *words, "--protocol", "tls", "--scheduler-file", contact, *LOOPBACK]
            process = stack.enter_context(subprocess.Popen(command, cwd=folder, env=environment(DASK_CONFIG=config)))
            stack.callback(process.kill)
        deadline = time.monotonic() + 120
        while not (contact.exists() and contact.read_text().endswith("}")):
            assert time.monotonic() < deadline, "the scheduler did not start"
            time.sleep(0.1)
        yield json.loads(contact.read_text())["address"], config


def test_a_run_over_tls_gives_the_local_result(cluster, cli, tmp_path, truth):
    address, config = cluster
    assert address.startswith("tls://127.0.0.1:")
    write_scan(tmp_path, truth)
    with configured(tls_of(config)):
        cli("reconstruct", *RECONSTRUCT, "--scheduler", address)
    assert_as_on_threads(tmp_path)


def test_clients_without_the_certificate_are_turned_away(cluster):
    address, config = cluster

    async def ask(context):
        async with rpc(address, connection_args={"ssl_context": context}, timeout=10) as scheduler:
            return await scheduler.identity()

    # It trusts the scheduler, so it is the scheduler that refuses.
    context = ssl.create_default_context(cafile=config.with_name("ca.pem"))
    context.check_hostname = False
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    with pytest.raises(CommClosedError):
        asyncio.run(ask(context))
    context.load_cert_chain(config.with_name("cert.pem"), config.with_name("key.pem"))
    assert asyncio.run(ask(context))["address"] == address


@pytest.mark.parametrize("mistake", ["no TLS", "another cluster's certificate"])
def test_dpty_explains_that_it_was_turned_away(cluster, cli, tmp_path, truth, mistake):
    address, config = cluster
    write_scan(tmp_path, truth)
    settings = {}
    if mistake == "no TLS":
        address = address.replace("tls:", "tcp:")
    else:
        settings = tls_of(config) | {"client": tls_of(make_certificates(tmp_path / "other"))["client"]}
    with configured(settings):
        refused = cli("reconstruct", *RECONSTRUCT, "--scheduler", address, status=2)
    assert "Cannot reach a Dask scheduler" in refused.output
    assert not (tmp_path / "result.zarr").exists()
