"""Search a compressed file without decoding it, and train on its latents, which worker processes read."""

import multiprocessing

import numpy as np

import htrise

x = np.linspace(0, 1, 64)
dataset = {}


def pulses(centres):
    return np.exp(-30 * ((x[:, None] - centres[:, :1, None]) ** 2 + (x - centres[:, 1:, None]) ** 2))


def adopt(stream):
    dataset["stream"] = stream


def load(indices):
    return indices, dataset["stream"].latents(indices).reshape(len(indices), -1)


def main():
    rng = np.random.default_rng(0)
    centres = rng.uniform(0.2, 0.8, (2000, 2))
    with htrise.open("pulses.htr", "w", rtol=0.01, quantize=False) as stream:
        for batch in np.split(centres, 10):
            stream.append(pulses(batch))

    with htrise.open("pulses.htr") as stream:
        (indices,), (distances,) = stream.nearest(pulses(np.array([[0.5, 0.4]])), k=3)
        print("pulses nearest to (0.5, 0.4):", centres[indices].round(2).tolist(), "at", distances.round(2))
        print(f"mean peak {stream.mean().max():.2f}, largest norm {stream.norms().max():.1f}")
        assert np.abs(centres[indices] - [0.5, 0.4]).max() < 0.05

        weights = np.zeros((np.prod(stream.basis().latent_shape), 2))
        with multiprocessing.get_context("spawn").Pool(2, adopt, (stream,)) as pool:
            for epoch in range(5):
                for indices, z in pool.imap(load, np.split(rng.permutation(len(stream)), 50)):
                    misses = z @ weights - centres[indices]
                    weights -= 0.01 * z.T @ misses / len(z)
                print(f"epoch {epoch}: the centre is off by {np.abs(misses).mean():.3f}")
        assert np.abs(misses).mean() < 0.05


if __name__ == "__main__":
    main()
