"""A deployed site sums the same patients among one set of sites, until it is told otherwise."""

import json
import re
import shutil
from pathlib import Path

import pytest
import yaml

from distsi_flower import FederationError, Study
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.data.sources import frame_source
from distsi_flower.federation import certificates
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder
from distsi_flower.site.run_keys import Credentials, entry_name
from distsi_flower.site.site import Site
from support import ROOT, hospitals

TABLES = {
    site: table.assign(patient=table.index // 2 + 1, visit=table.index % 2)
    for site, table in hospitals(rows=(120, 60, 60, 60, 60), columns=3).items()
}
STUDY = {
    "outcome": "y",
    "family": "gaussian",
    "selection": "joint",
    "secure_sums": True,
    "predictors": ["x0", "x1", "x2"],
    "always_include": ["x0", "x1"],
}
REFUSAL = "among other sites before"


class Federation:
    """Site a is deployed, in the folder `site`. The others only have keys."""

    def __init__(self, distsi):
        self.distsi, self.runs, self.folder = distsi, 0, SiteFolder(Path("site"))
        self.keys = {site: certificates.new_site_key() for site in TABLES}
        self.names = {}
        TABLES["a"].to_csv("a.csv", index=False)
        distsi("federation", "init", "a", "renamed")
        self.join("a")
        self.configure()

    def join(self, name):
        data = None if self.folder.config.exists() else Path("a.csv")
        self.folder.join(Path(f"federation/invitations/{name}.yaml"), data)
        self.names["a"] = name

    def configure(self, data=None, policy=None, **keys):
        policy = {"approval": "required"} if policy is None else policy
        config = {"data": {"file": "../a.csv"} | (data or {}), "policy": policy} | keys
        self.folder.config.write_text(yaml.safe_dump(config))

    def export(self, table):
        table.to_csv("a.csv", index=False)

    def fingerprints(self, sites):
        public = (certificates.public_key_of(self.keys[site], "") for site in sites)
        return list(map(certificates.key_fingerprint, public))

    def refusal(self, sites, **keys):
        """Approve the study and run it through its first sums. The refusal is blank if none."""
        self.runs += 1
        named = {self.names.get(site, site): site for site in sites}
        study = Study(**STUDY | keys, sites=list(named))
        self.folder.approvals().approve(study.scope)
        others = {
            name: Site(
                name,
                frame_source(TABLES[site]),
                credentials=Credentials(self.keys[site], None, self.runs),
            )
            for name, site in named.items()
            if site != "a"
        }
        coordinator, own = Coordinator(study, tuple(named)), self.names["a"]
        while True:
            self.request, request = coordinator.request, coordinator.request.encode()
            replies = {name: site.answer(request) for name, site in others.items()}
            replies[own] = answer_as_deployed(self.folder, own, self.runs, request)
            self.stamp = json.loads(replies[own])["stamp"]
            if b'"masked"' in replies[own] and b'"likelihood"' in request:
                return ""
            try:
                coordinator.receive(replies)
            except FederationError as error:
                return str(error)

    def follow(self, refusal):
        return self.distsi(*re.search(r"`distsi (site .*?)`", refusal)[1].split())


@pytest.fixture
def federation(distsi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Federation(distsi)


def edit_the_config(federation):
    policy = {"approval": "required", "trust_secure_sums": True}
    federation.configure(policy=policy, peers=federation.fingerprints("bcd"))


def save_in_another_order_and_format(federation):
    TABLES["a"][::-1].to_parquet("a.parquet")
    federation.configure({"file": "../a.parquet"}, policy={"approval": "none"})


def export_fewer_rounded_and_renamed(federation):
    federation.export(TABLES["a"][20:].round(2).rename(columns=lambda name: f"{name}_new"))
    federation.configure({"rename": {f"{name}_new": name for name in TABLES["a"]}}, policy={})


def rename_sites(federation):
    federation.join("renamed")
    federation.names["b"] = "bath"
    shutil.rmtree(federation.folder.work)


def test_no_spelling_of_study_config_or_export_lets_other_peers_in(federation):
    def assert_keeps_its_peers(**keys):
        assert REFUSAL in federation.refusal("abcd", **keys), keys
        assert federation.refusal("abc", **keys) == ""

    assert federation.refusal("abc") == ""
    assert_keeps_its_peers(predictors=["x2", "x1", "x0"], always_include=["X1", "x0"], seed=5)
    assert_keeps_its_peers(
        outcome="visit", predictors=["ward"], always_include=[], where={"ward": ["north", "west"]}
    )
    for change in (
        edit_the_config,
        save_in_another_order_and_format,
        export_fewer_rounded_and_renamed,
        rename_sites,
    ):
        change(federation)
        assert_keeps_its_peers()


def test_a_newcomer_under_an_earlier_sites_name_is_another_site(federation):
    federation.refusal("abc")
    federation.names["d"] = "c"
    assert "came or went: 'c'." in federation.refusal("abd")


def test_other_patients_may_have_other_peers_but_other_visits_may_not(federation):
    assert federation.refusal("abc", where={"ward": ["north"]}) == ""
    assert federation.refusal("abcd", where={"ward": ["east", "west"]}) == ""
    assert REFUSAL in federation.refusal("abcd")
    shutil.rmtree(federation.folder.ledger)
    assert federation.refusal("abc", cluster="patient", where={"visit": [0]}) == ""
    assert REFUSAL in federation.refusal("abcd", cluster="patient", where={"visit": [1]})


def test_the_data_manager_allows_one_set_of_sites_as_the_refusal_says(federation, monkeypatch):
    federation.refusal("abcd")
    refusal = federation.refusal("abc")
    assert "came or went: 'd'." in refusal
    with monkeypatch.context() as patch:
        patch.setattr("sys.stdin.isatty", lambda: True)
        patch.setattr("typer.confirm", lambda *_, **__: False)
        assert "Nothing was allowed" in federation.follow(refusal).err
    assert federation.refusal("abc") == refusal
    outcome = federation.follow(refusal)
    assert (outcome.code, "have a new key, are 'd'." in outcome.out) == (0, True)
    assert federation.refusal("abc") == federation.refusal("abc", seed=1) == ""
    assert REFUSAL in federation.refusal("abce")
    # The first study again shows nothing new, but another among its sites would.
    assert federation.refusal("abcd") == ""
    assert REFUSAL in federation.refusal("abcd", seed=1)
    assert "refused no set of sites" in federation.distsi("site", "allow-peers", "../x").err


def test_the_peers_that_an_earlier_release_recorded_bar_others_in_any_spelling(federation):
    def entry(sites, **keys):
        assert federation.refusal(sites, **keys) == ""
        shutil.rmtree(federation.folder.ledger)
        name = entry_name(federation.stamp, federation.request.plan.task.model_dump_json(), "peers")
        return federation.folder.ledger / "secure-sums" / name, federation.request.peers.digest

    first, second = entry("abc"), entry("abce", always_include=["x2"])
    first[0].parent.mkdir(parents=True)
    first[0].write_text(first[1])
    assert REFUSAL in federation.refusal("abcd", always_include=["x1", "x0"])
    assert federation.refusal("abc", always_include=["x1", "x0"]) == ""
    second[0].write_text(second[1])
    assert federation.refusal("abc") == ""
    federation.follow(federation.refusal("abcd"))
    assert federation.refusal("abcd") == ""


def test_a_damaged_record_of_peers_stops_the_sum_until_it_is_restored(federation):
    federation.refusal("abc")
    (path,) = (federation.folder.ledger / "peers").iterdir()
    backup = path.read_bytes()
    path.write_bytes(backup[:-20])
    with pytest.raises(ValueError, match=f"cannot read ledger/peers/{path.name}"):
        federation.refusal("abcd")
    path.write_bytes(backup)
    assert REFUSAL in federation.refusal("abcd")


def test_a_stored_record_of_peers_opens_and_bars_other_sites(federation):
    shutil.copytree(ROOT / "tests" / "stored" / "peers-1", federation.folder.ledger / "peers")
    assert "came or went: 'a', 'b', 'c'." in federation.refusal("abc")
