"""Times to an event and grades: drawing them, and R's fits of them."""

import io
import subprocess

import numpy as np
import pandas as pd

from tests.support import needs_file, needs_program


def in_r(script, table, folder):
    """What a script prints with `out`, as rows of numbers. The table is `d` there."""
    needs_file("/usr/lib/R/library/survival", "r-cran-survival")
    needs_file("/usr/lib/R/library/MASS", "r-cran-mass")
    table.to_csv(folder / "d.csv", index=False)
    start = """
        library(survival)
        d <- read.csv("d.csv")
        out <- function(x) cat(sprintf("%.12g", x), "\\n")
    """
    (folder / "script.R").write_text(f"{start}\n{script}")
    command = [needs_program("Rscript", "r-cran-survival"), "--vanilla", "script.R"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return [np.loadtxt(io.StringIO(line), ndmin=1) for line in done.stdout.splitlines()]


def flchain(folder):
    """Dispenzieri and others' 7,874 people, from R's survival. Time is age, in whole years."""
    script = """with(flchain, {
        out(age); out(age + ceiling((futime + 1) / 365)); out(death); out(sex == "F"); out(kappa)
    })"""
    columns = in_r(script, pd.DataFrame({"none": [0]}), folder)
    return pd.DataFrame(dict(zip(["START", "TIME", "EVENT", "SEX", "KAPPA"], columns, strict=True)))


def draw_follow_up(eta, rng, share=0.5):
    """Times and events, of which there are `share`."""
    onset, end = rng.exponential(np.exp(-eta)), rng.uniform(5, 15, len(eta))
    onset /= np.quantile(onset / end, share)
    return {"TIME": np.minimum(onset, end), "EVENT": (onset <= end) * 1}


def draw_grades(eta, rng, shares=(0.4, 0.7, 0.9)):
    latent = eta + rng.logistic(size=len(eta))
    return np.searchsorted(np.quantile(latent, shares), latent)


def exact_cox_z(g, z, time, event, entry):
    """The score tests of g, (samples, variants), given covariates z, from every full risk set."""
    times, counts = np.unique(time[event == 1], return_counts=True)
    at_risk = (entry < times[:, None]) & (time >= times[:, None])

    def derivatives(x, eta):
        p = at_risk * np.exp(eta)
        p /= p.sum(axis=1, keepdims=True)
        means = p @ x
        return event @ x - counts @ means, x.T * (counts @ p) @ x - means.T * counts @ means

    b = np.zeros(z.shape[1])
    for _ in range(10):
        score, information = derivatives(z, z @ b)
        b += np.linalg.solve(information, score)
    score, information = derivatives(np.hstack([z, g]), z @ b)
    k = z.shape[1]
    explained = information[:k, k:] * np.linalg.solve(information[:k, :k], information[:k, k:])
    return score[k:] / np.sqrt(information.diagonal()[k:] - explained.sum(axis=0))
