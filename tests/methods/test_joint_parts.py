from dataclasses import replace

import numpy as np
import pytest

from jnll.methods.joint import blend, kernel_fit, map_fit, misfit, outcome, starts
from jnll.methods.joint.observations import Observations
from tests.support import SMOOTH, central_differences

pytestmark = pytest.mark.usefixtures("float64")
RUNS, STRAIGHT = SMOOTH.sample(30), starts.Scales(np.zeros(3), 0.0)
DATA = Observations((RUNS.x + 1) / 2, np.column_stack([RUNS.y, 2 * RUNS.grad]))


def with_kernel(rounds):
    member = kernel_fit.with_kernel(starts.shallow_start(DATA, STRAIGHT, "plain"), DATA)
    return list(kernel_fit.fit_kernel(member, DATA, DATA, 30, rounds))


def test_the_jacobian_matches_finite_differences():
    rng = np.random.default_rng(0)
    member = starts.deep_start(DATA, DATA.seen[:, 1:], "quadric", starts.Scales(np.full(3, 0.4), 0.2), rng)
    member = replace(member, free=np.arange(len(member.theta)))
    member, data = member.moved_to(member.theta + 0.1 * rng.normal(size=len(member.theta))), DATA.thinned(40, rng)
    expected = central_differences(
        lambda theta: (member.moved_to(theta).outputs(data.x) / member.noise)[data.known], member.theta
    )
    assert len(data) == 40
    np.testing.assert_allclose(np.vstack(list(map_fit._jacobian_blocks(member, data))), expected, atol=1e-6)


def test_the_quadric_start_finds_a_tilted_bowl():
    hessian, w = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]), 2 * DATA.x - 1
    y, grad = np.sum(w @ hessian * w, axis=1) / 2, 2 * w @ hessian
    member = starts.deep_start(
        Observations(DATA.x, np.c_[y, grad]), grad, "quadric", STRAIGHT, np.random.default_rng(0)
    )
    assert np.corrcoef(member.jets(DATA.x)[:, 0], y)[0, 1] > 0.99


def test_covariance_derivatives_match_finite_differences():
    member = starts.shallow_start(DATA, STRAIGHT, "plain")
    guess, rng = misfit.first_misfit(member, DATA), np.random.default_rng(0)
    readings = DATA.through_link(rng.normal(size=(30, 4)), *rng.normal(size=(2, 30)))
    vectors = rng.normal(size=(120, 1 + kernel_fit.TRACE_DRAWS))

    def times(settings):
        own = guess._replace(settings=settings)
        smooth = np.asarray(misfit.smooth_covariance(own, DATA.x, readings, DATA.columns))
        return (smooth + np.diag(own.variances(np)[2][DATA.columns])) @ vectors

    expected = central_differences(times, guess.settings, 1e-4)
    parts = kernel_fit._on_term(readings, vectors, 30), vectors.T.reshape(-1, 30, 4)
    term, columns, traces = misfit.covariance_derivatives(guess, DATA.x, *parts)
    found = np.einsum("hpk,pk->ph", term[:, DATA.rows], readings.weights) + columns.reshape(-1, 120).T
    np.testing.assert_allclose(found, expected[:, 0], atol=1e-4)
    np.testing.assert_allclose(traces, np.einsum("pv,pvh->h", vectors[:, 1:], expected[:, 1:]) / 16, atol=1e-3)


def test_tuning_raises_the_evidence():
    rounds = with_kernel(10)
    assert rounds[-1].evidence > rounds[0].evidence + 1


def test_leave_one_out_matches_real_refits():
    member = replace(with_kernel(3)[-1], damping=0.0)
    misses = kernel_fit.with_misses(member, DATA).kernel_fit.misses
    for row in (0, 17):
        rest = Observations(np.delete(DATA.x, row, axis=0), np.delete(DATA.seen, row, axis=0))
        refit = next(kernel_fit.fit_kernel(member, rest, rest, 0, rounds=1))
        np.testing.assert_allclose(refit.outputs(DATA.x)[row, 0] - DATA.seen[row, 0], misses[row], rtol=1e-3)


def test_a_second_term_absorbs_a_smooth_difference():
    leader, x = with_kernel(3)[-1], np.random.default_rng(0).random((400, 3))
    extra, _ = blend.absorb(leader, x[:300], leader.outputs(x[:300])[:, 0] + np.sin(3 * x[:300, 0]))
    np.testing.assert_allclose([extra(point) for point in x[300:310]], np.sin(3 * x[300:310, 0]), atol=0.01)


def test_a_stray_member_is_outvoted():
    member = kernel_fit.with_misses(with_kernel(3)[-1], DATA)
    stray = member.moved_to(member.theta[member.free] + 1)
    assert blend.consensus([member, member, stray], DATA.x).weights[2] < 0.01


def test_the_quadric_start_sees_through_a_link_that_turns_back():
    radii = np.sum((DATA.x + 1) ** 2, axis=1)
    y, grad = np.sin(2 * radii), 4 * np.cos(2 * radii)[:, None] * (DATA.x + 1)
    member = starts.deep_start(
        Observations(DATA.x, np.c_[y, grad]), grad, "quadric", STRAIGHT, np.random.default_rng(0)
    )
    assert abs(np.corrcoef(member.jets(DATA.x)[:, 0], radii)[0, 1]) > 0.99


def test_scaling_the_misfit_scales_its_whole_covariance():
    guess = misfit.first_misfit(starts.shallow_start(DATA, STRAIGHT, "plain"), DATA)
    readings = DATA.through_link(np.ones((30, 4)), np.ones(30), np.zeros(30))

    def covariance(own):
        smooth = np.asarray(misfit.smooth_covariance(own, DATA.x, readings, DATA.columns))
        return smooth + np.diag(own.variances(np)[2][DATA.columns])

    np.testing.assert_allclose(covariance(guess.scaled(3)), 9 * covariance(guess), rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("turn", [0, 0.5])
def test_waves_fit_a_sum_of_sines_that_a_quadric_cannot(turn):
    rotation = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])

    def table(x):
        angles = 3 * (2 * x - 1) @ rotation.T
        return np.c_[np.sin(angles) @ [1, 0.5, 0.2], 6 * np.cos(angles) * [1, 0.5, 0.2] @ rotation]

    def error(start):
        *_, member = map_fit.fit_map(start, data, 12)
        return np.std(member.outputs(unseen)[:, 0] - table(unseen)[:, 0])

    data, unseen = Observations(DATA.x, table(DATA.x)), np.random.default_rng(0).uniform(0.1, 0.9, (100, 3))
    wavy = (
        starts.turned_start(data, data.seen[:, 1:], STRAIGHT) if turn else starts.shallow_start(data, STRAIGHT, "wavy")
    )
    assert error(wavy) < 0.02 < 0.2 < error(starts.shallow_start(data, STRAIGHT, "plain"))


def test_spare_rows_overrule_the_evidence():
    member = kernel_fit.with_misses(with_kernel(3)[-1], DATA)
    boaster = replace(member.moved_to(member.theta[member.free] + 1), evidence=member.evidence + 5)
    spare = SMOOTH.sample(40, seed=1)
    assert outcome._by_spare_rows([boaster, member], (spare.x + 1) / 2, spare.y).leader is member
