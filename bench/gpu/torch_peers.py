"""The same mathematics in batched PyTorch and GPyTorch. The first axis runs over the assets."""

import math

import jax
import torch

from shelljax.core.kriging import DRIFT

# This many assets fill a card, and their intermediate arrays take a few gigabytes.
_ASSETS = 256
# A moving average is a product with a triangular matrix, over this many rows at a time.
_ROWS = 64
# The spans of the fast and the slow average of each channel.
_FAST, _SLOW = 8, 200


def tensors(tree):
    """JAX arrays as tensors on the same device, without a copy."""
    return jax.tree.map(torch.from_dlpack, jax.block_until_ready(tree))


@torch.no_grad()
def in_batches(function, *arguments, size=_ASSETS):
    """The function's results for all the assets, once the device has finished them."""
    parts = [
        function(*jax.tree.map(lambda leaf, at=at: leaf[at : at + size], arguments))
        for at in range(0, len(jax.tree.leaves(arguments)[0]), size)
    ]
    joined = [torch.cat(results) for results in zip(*parts, strict=True)]
    if joined[0].is_cuda:
        torch.cuda.synchronize()
    return joined


def _squared_distances(points, centroids):
    return sum(
        (points[:, :, None, axis] - centroids[:, None, :, axis]) ** 2
        for axis in range(points.shape[2])
    )


def _variogram(points, centroids, length_scales, less=0.0):
    square = _squared_distances(*(one / length_scales[:, None] for one in (points, centroids)))
    s = torch.sqrt(5 * square)
    return 1 - (1 + s + s * s / 3) * torch.exp(-s) + (DRIFT / 2 - less) * square


def _krige(manifold, points):
    """The mean and each channel's variance, from the same factors as shelljax's."""
    curvature = manifold.curvature[:, None, None]
    rest = _variogram(points, manifold.centroids, manifold.length_scales, curvature)
    offsets = (points - manifold.centre[:, None]) / manifold.length_scales[:, None]
    coordinates = (manifold.anchor[:, None] - rest) @ manifold.basis + offsets @ manifold.slopes
    squares = coordinates**2
    prior = 2 * (rest @ manifold.share[..., None] + curvature * (offsets**2).sum(2, keepdim=True))
    explained = squares @ manifold.recovery[..., None]
    gap = torch.relu(prior - explained - 4e-6 * (prior + manifold.typical[:, None, None]))
    mean = torch.baddbmm(manifold.level[:, None], coordinates, manifold.coefficients)
    variance = torch.baddbmm(manifold.level_variance[:, None], squares, manifold.uncertainty)
    return mean, variance + gap * manifold.signal[:, None]


def _nearest(baseline, conditions):
    scales = baseline.scales[:, None]
    return _squared_distances(conditions * scales, baseline.manifold.centroids * scales).argmin(2)


def _decay(count, kept, device):
    """The matrix of keptⁱ⁻ʲ on and below the diagonal."""
    index = torch.arange(count, device=device)
    return torch.tril(kept ** (index[:, None] - index[None]).clamp(min=0))


def moving_average(rows, weight):
    """An exponentially weighted average from zero: within blocks of rows, and then across them."""
    assets, count, channels = rows.shape
    kept, blocks = 1 - weight, count // _ROWS
    within = weight * _decay(_ROWS, kept, rows.device) @ rows.view(assets, blocks, _ROWS, channels)
    ends = _decay(blocks, kept**_ROWS, rows.device) @ within[:, :, -1]
    before = torch.nn.functional.pad(ends[:, :-1], (0, 0, 1, 0))
    fading = kept ** torch.arange(1, _ROWS + 1, device=rows.device)
    return (within + fading[:, None] * before[:, :, None]).view(rows.shape)


def monitor(smoothing, baseline, whitening, charts, shells, conditions, responses):
    """The score, the trend, and the largest of each channel's two averages, for complete rows.

    It leaves out lags, the extrapolation allowance, restarts, statuses, alarms and priorities.
    """
    mean, variance = _krige(baseline.manifold, conditions)
    noise = baseline.noise.take_along_dim(_nearest(baseline, conditions)[..., None], 1)
    standardized = (responses - mean) * torch.rsqrt(variance + noise + baseline.floor[:, None] ** 2)
    whitened = standardized @ whitening.metric.factor
    weighted = whitened * whitening.damping[:, None]

    row, length = charts["hotelling"], weighted.norm(dim=2)
    peak = torch.relu(weighted.abs().amax(2) - row.threshold[:, None])
    plain = (standardized * whitening.damping[:, None]).norm(dim=2)
    distance = torch.maximum(length + row.slope[:, None] * peak, row.parity[:, None] * plain)
    bounded = weighted * (whitening.bound[:, None] / length).clamp(max=1)[..., None]
    trend = moving_average(bounded * charts["mewma"].steadiness[:, None], smoothing).norm(dim=2)
    score, trend = (
        (statistic - shells[name].radius[:, None]) / shells[name].half_thickness[:, None]
        for name, statistic in (("hotelling", distance), ("mewma", trend))
    )

    adjusted = whitened @ whitening.metric.factor * torch.rsqrt(whitening.metric.precision)[:, None]
    fast, slow = (moving_average(adjusted, 1 / span) for span in (_FAST, _SLOW))
    level, change = (
        (values.abs() / charts[name].deviation[:, None]).amax(2)
        for name, values in (("ewma", fast), ("ewma_difference", fast - slow))
    )
    return score, trend, level, change


def bootstrap(resamples, baseline, conditions, responses, at):
    """σ_M from a wild bootstrap within the clusters, with the kriging system factorized once."""
    manifold, (assets, rows, channels) = baseline.manifold, responses.shape
    slots, labels = manifold.share.shape[1], _nearest(baseline, conditions)
    members = torch.nn.functional.one_hot(labels, slots)
    population = members.sum(1)[..., None].float()
    averaging = members.mT / population.clamp(min=1)
    fitted, truth = (_krige(manifold, points)[0] for points in (conditions, at))
    centroids, means = averaging @ conditions, averaging @ fitted

    # With each cluster's residuals side by side, all the resamples' sums are one batched product.
    place = members.cumsum(1).take_along_dim(labels[..., None], 2)[..., 0] - 1
    grouped = responses.new_zeros(assets, slots, int(population.max()), channels)
    grouped[torch.arange(assets, device=labels.device)[:, None], labels, place] = responses - fitted
    signs = (
        grouped.new_empty(assets, slots, resamples, grouped.shape[2]).bernoulli_().mul_(2).sub_(1)
    )
    shifts = signs @ (grouped / population.clamp(min=1)[..., None])

    share, root = population / rows, population.sqrt()
    pairs = _variogram(centroids, centroids, manifold.length_scales)
    anchor = pairs @ share
    values, vectors = torch.linalg.eigh(
        root * (anchor + anchor.mT - share.mT @ anchor - pairs) * root.mT
    )
    basis = root * vectors - share * (root * vectors).sum(1, keepdim=True)
    toward = (anchor.mT - _variogram(at, centroids, manifold.length_scales)) @ basis
    noise = manifold.share[:, None] @ baseline.noise + baseline.floor[:, None] ** 2
    jitter = 1e-6 * population.mT @ anchor
    gain = 1 / (noise / manifold.signal[:, None] + values.relu()[..., None] + jitter)
    # Each channel's manifold is linear in the clusters' means, so this is its matrix.
    smoother = (toward[:, None] * gain.mT[:, :, None]) @ basis.mT[:, None] + share.mT[:, None]
    bias = smoother @ means.mT[..., None] - truth.mT[..., None]
    errors = smoother @ shifts.permute(0, 3, 1, 2) + bias
    return [torch.linalg.vector_norm(errors, dim=(1, 3)) / math.sqrt(resamples)]


def gaussian_processes(centroids, means, noise, length_scales, signal, points):
    """Each channel's exact posterior, by GPyTorch. The kernel is evaluated once for each asset.

    It works in float64. A wide prior stands in for kriging's unknown constant, and in float32 the
    Cholesky factorization would fail on it.
    """
    import gpytorch

    centroids, points = (
        (one / length_scales[:, None]).double()[:, None] for one in (centroids, points)
    )
    matern = gpytorch.kernels.MaternKernel(nu=2.5).to(points).initialize(lengthscale=1.0)
    drift = gpytorch.kernels.LinearKernel().to(points).initialize(variance=DRIFT)

    class Process(gpytorch.models.ExactGP):
        def forward(self, x):
            shared = (matern + drift)(x[:, :1]).to_dense() + 1e4
            covariance = signal.double()[..., None, None] * shared
            return gpytorch.distributions.MultivariateNormal(
                x.new_zeros(covariance.shape[:-1]), covariance
            )

    targets = means.mT.double()
    with gpytorch.settings.min_fixed_noise(double_value=0), gpytorch.settings.debug(False):
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise.mT.double())
        posterior = Process(centroids, targets, likelihood).eval()(points)
        return posterior.mean.mT, posterior.variance.mT
