"""Rules as parts of a model: their parameters, their declarations and their files."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsparse as js
from tests.support import SIS

PLAIN = js.Model(js.Regular(3), js.PlusMinus(1.0), beta=1.0, m0=0.3, normalize=False)


def rule(function, **declarations):
    members = {"up": lambda self, spin, field, degree, beta: function(spin, field)}
    return type("Mine", (js.Rule,), members | declarations)()


def test_the_defaults_are_structure():
    explicit = PLAIN.replace(rule=js.Glauber(), rate=1.0, self_coupling=0.0)
    assert jax.tree.structure(explicit) == jax.tree.structure(PLAIN)
    assert len(jax.tree.leaves(explicit)) == 5
    assert list(explicit.parameters) == ["beta", "epsilon", "theta", "m0", "eta", "J"]
    changed = PLAIN.replace(rule=SIS(0.3, 1), rate=0.5, self_coupling=np.array(0.0))
    added = changed.parameters.keys() - PLAIN.parameters.keys()
    assert added == {"rate", "self_coupling", "infection", "recovery"}
    assert changed.replace(recovery=0.25).rule.recovery == 0.25


def test_built_in_rules_follow_their_definitions():
    spin, field = np.array([1, 1, -1, -1, 1]), np.array([0.5, -0.5, 0.5, -0.5, 0.0])
    assert_allclose(js.Glauber().up(spin, field, 3, 2.0), (1 + np.tanh(2 * field)) / 2)
    assert_allclose(js.Metropolis().up(spin, field, 3, 2.0), [1 - np.exp(-2), 0, 1, np.exp(-2), 0])
    assert_allclose(js.MajorityVote(0.1).up(spin, field, 3, 2.0), [0.9, 0.1, 0.9, 0.1, 0.5])


def test_beta_is_needed_only_by_rules_that_use_it():
    assert js.Model(js.Regular(3), js.PlusMinus(1.0), rule=SIS(0.3, 0.2)).rule.infection == 0.3
    with pytest.raises(TypeError, match="needs beta"):
        js.Model(js.Regular(3), js.PlusMinus(1.0))


def test_shared_names_need_a_prefix():
    class Recovering(js.Rule):
        gamma: float

        def up(self, spin, field, degree, beta):
            return self.gamma

    model = PLAIN.replace(degrees=js.PowerLaw(2.5, 1, 3), rule=Recovering(0.1))
    with pytest.raises(ValueError, match="degree_gamma or rule_gamma"):
        model.replace(gamma=0.5)
    assert model.replace(rule_gamma=0.5).parameters["rule_gamma"] == 0.5
    assert model.replace(rule_gamma=0.5).parameters["degree_gamma"] == 2.5


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (SIS(0.3, -0.2), r"SIS must return a probability in \[0, 1\], but gives 1.2 at spin=\+1"),
        (rule(lambda s, h: 0.5 + 0.1 * s, uses_own_spin=False), "declares uses_own_spin = False"),
        (rule(lambda s, h: 0.6 + 0.1 * h, symmetric=True), "declares symmetric = True"),
    ],
)
def test_a_rule_is_held_to_what_it_declares(bad, message):
    with pytest.raises(ValueError, match=message):
        js.evolve(PLAIN.replace(rule=bad), 1)


@pytest.mark.slow
def test_a_traced_rule_that_fails_gives_nan():
    model = PLAIN.replace(rule=SIS(0.3, 0.2))
    after = jax.vmap(lambda x: js.evolve(model.replace(recovery=x), 1).magnetization[1])
    assert np.isnan(after(jnp.array([0.2, 1.2]))).tolist() == [False, True]


def test_mistakes_in_writing_a_rule_are_named():
    class Clashing(SIS):
        beta: float

    class Annotated(SIS):
        symmetric: bool = True

    with pytest.raises(ValueError, match="field 'beta'.*rename"):
        PLAIN.replace(rule=Clashing(0.1, 0.2, 0.3))
    with pytest.raises(ValueError, match="declares symmetric = True"):
        js.evolve(PLAIN.replace(rule=Annotated(0.1, 0.2)), 1)
    with pytest.raises(TypeError, match="instance of your own Rule"):
        PLAIN.replace(rule=js.Metropolis)
    with pytest.raises(TypeError, match="Glauber cannot be subclassed"):
        type("Mine", (js.Glauber,), {})
    with pytest.raises(ValueError, match=r"rate must be in \[0, 1\]"):
        PLAIN.replace(rate=1.5)


def test_a_users_rule_is_saved_by_name_and_parameters(tmp_path):
    class Threshold(js.Rule):
        level: float
        steps: int = eqx.field(static=True)

        def up(self, spin, field, degree, beta):
            return 1.0 * (field > self.level)

    path, models = (
        tmp_path / "rules.npz",
        [PLAIN.replace(rule=x) for x in (SIS(0.3, 0.2), Threshold(0.5, 2))],
    )
    js.save(path, models)
    assert eqx.tree_equal(js.load(path, rules=[SIS, Threshold]), models)
    with pytest.raises(ValueError, match=r"SIS\(infection, recovery\).*rules=\[SIS\]"):
        js.load(path)
    with pytest.raises(ValueError, match="its SIS has the fields"):
        js.load(path, rules=[type("SIS", (Threshold,), {})])
    with pytest.raises(TypeError, match="subclasses of Rule"):
        js.load(path, rules=[SIS(0.3, 0.2)])
