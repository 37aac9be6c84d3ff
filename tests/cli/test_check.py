import pytest

WIDE = "match destination 192.0.2.0/24 protocol tcp port ==25 then discard"
NARROW = "match destination 192.0.2.1/32 then accept"
TYPO = "match destinaton 192.0.2.0/24 then discard"


def test_prints_canonical_text_by_precedence(cli, rules):
    assert cli("check", rules(WIDE.replace("==", ""), NARROW)) == (0, f"{NARROW}\n{WIDE}\n", "")


def test_json_has_the_nlri_of_rfc_8955_example_1(cli, rules):
    (rule,) = cli("check", "--json", rules(WIDE)).json["rules"]
    assert rule["nlri"] == "0b0118c00002038106048119"
    assert (rule["family"], rule["text"], rule["where"]) == ("ipv4", WIDE, "a.rules:1")


def test_a_bad_rule_is_named_and_the_others_are_printed(cli, rules):
    result = cli("check", rules(NARROW, TYPO))
    assert (result.status, result.out) == (1, f"{NARROW}\n")
    assert all(part in result.err for part in ("a.rules:2", "'destinaton'", "'destination'"))
    assert [item["where"] for item in cli("check", "a.rules", "--json").json["refused"]] == [
        "a.rules:2"
    ]


def test_a_warning_goes_to_stderr_and_is_no_failure(cli, rules):
    result = cli("check", rules("match destination 0.0.0.0/0 then discard"))
    assert result.status == 0
    assert "discards nearly all" in result.err and "nearly" not in result.out


@pytest.mark.parametrize("backend", ["nft", "xdp"])
def test_an_unmapped_redirect_stops_compile_but_not_check(cli, rules, tmp_path, backend):
    redirect = "match destination 192.0.2.9/32 then redirect 64496:1"
    assert cli("check", rules(WIDE, redirect)).status == 0
    refused = cli("compile", "a.rules", "--backend", backend, "-o", "out")
    assert refused.status == 1 and not (tmp_path / "out").exists()
    assert "a.rules:2" in refused.err and redirect in refused.err

    printed = cli("compile", "a.rules", "--backend", backend, "--keep-going")
    assert printed.status == 0 and redirect in printed.err
    assert cli("compile", "a.rules", "--backend", backend, "--keep-going", "-o", "out").out == ""
    assert (tmp_path / "out").stat().st_size > 0
    assert cli("compile", "a.rules", "--backend", backend, "--vrf", "64496:1=100").status == 0
