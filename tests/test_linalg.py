"""The small linear algebra, against dense matrices."""

import numpy as np
import pytest

from enterprise_franken.linalg import marginalise, project_out, span, whiten


@pytest.mark.parametrize("jitter", [[0.0, 0.0, 0.0, 0.0, 0.0], [3.0, 0.0, 0.5, 9.0, 40.0]])
def test_whitening_inverts_the_covariance(jitter):
    rng, jitter = np.random.default_rng(0), np.array(jitter)
    epoch, variance = rng.permutation([0, 0, 0, 1, 1, 2, 4, 4, 4, 4]), rng.uniform(0.5, 2, 10)
    covariance = np.diag(variance) + (epoch[:, None] == epoch) * jitter[epoch]
    root = whiten(np.eye(10), variance, epoch, jitter)
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(covariance), atol=1e-13)


def test_units_and_dependent_columns_do_not_change_the_span():
    rng = np.random.default_rng(1)
    good, data = rng.normal(size=(20, 3)), rng.normal(size=20)
    design = np.column_stack([good * [1e-15, 1, 1e15], good[:, 0] - good[:, 1], np.zeros(20)])
    projector = good @ np.linalg.inv(good.T @ good) @ good.T
    basis, weights = span(design)
    np.testing.assert_allclose(basis @ basis.T, projector, atol=1e-13)
    np.testing.assert_allclose(design @ weights, basis, atol=1e-13)
    np.testing.assert_allclose(project_out(design, data), data - projector @ data, atol=1e-13)
    assert span(good - projector @ good, np.linalg.norm(good, axis=0))[0].shape == (20, 0)


@pytest.mark.parametrize("size", [0, 4])
def test_marginalising_gives_the_inner_products_under_the_whole_covariance(size):
    rng = np.random.default_rng(2)
    basis, columns = 3 * rng.normal(size=(15, size)), rng.normal(size=(15, 2))
    weighted = np.linalg.solve(np.eye(15) + basis @ basis.T, columns)
    left, coefficients = marginalise(basis, columns)
    np.testing.assert_allclose(left.T @ left, columns.T @ weighted, atol=1e-12)
    np.testing.assert_allclose(coefficients, basis.T @ weighted, atol=1e-12)
