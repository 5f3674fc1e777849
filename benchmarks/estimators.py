"""The crossing and speed estimators against the Cramér-Rao bound, beside the patents' circuit.

    python -m benchmarks.estimators [--passes N] [--trials N]

The bound is the strictest one. It treats the curve's shape, the gap, the gain, the phase, the leakage, the
motion and the noise level as known, and only each null's position as unknown: variance = D / Σ slope², over
the outputs within 50 mm of the null. The drawing-based estimator is told the shape and the motion. The blind
one is told nothing.
"""

import argparse
import time

import numpy as np

from procedures.decoders.errors import NoSignal
from procedures.decoders.null_fit import fit_nulls
from procedures.decoders.reversals import find_reversals
from procedures.decoders.speed import measure_speed
from procedures.decoders.two_carrier import discriminate
from tests.procedures import decoder_signals as signals

GAPS_M = (0.01, 0.02, 0.03)
SNRS_DB = (10, 20, 30, 40, 50, 60)
SPEED_M_S = 0.5
MOST_SCATTER = 1.2
MOST_BIAS_M = 0.02e-3
CLOCK_TICKS_AN_OUTPUT = 100


def bounds_m(track, position_m, snr_db):
    slopes = track.curve(position_m, 1)
    information = [np.sum(slopes[np.abs(position_m - null) < 0.05] ** 2) for null in track.nulls_m]
    return np.sqrt(signals.true_density(snr_db) / np.array(information))


def gated_outputs(compared):
    """The patents' receiver: for how many outputs its gate is open.

    The limiters leave only the phase, the discriminator's output is that phase's cosine, and its sign gates a
    1 MHz clock into a counter. It is given a perfect trim, and noise that reopens the gate averages out.
    """
    before, after = compared.real[:-1], compared.real[1:]
    open_share = np.where(before * after < 0, np.maximum(before, after) / np.abs(after - before), before > 0)
    return np.round(open_share * CLOCK_TICKS_AN_OUTPUT).sum() / CLOCK_TICKS_AN_OUTPUT


def patent_nulls_m(track, position_m, phasors):
    nulls = []
    for null in track.nulls_m:
        near = np.abs(position_m - null) < 0.02
        x = position_m[near]
        nulls.append(x[0] + (x[1] - x[0]) * gated_outputs(phasors[near] * np.sign(track.curve(x[0]))))
    return np.array(nulls)


def scatter(errors, bound):
    """The standard deviation over the bound, pooled over the nulls."""
    return float(np.sqrt(np.mean(np.var(errors / bound, axis=0, ddof=1))))


def crossing_row(gap_m, snr_db, passes):
    rng = np.random.default_rng([round(gap_m * 1e3), snr_db])
    track = signals.line(gap_m)
    time_s, position_m = signals.travel(0.1, 1.2, SPEED_M_S)
    clean = track.curve(position_m) + 0.03j
    errors = {"drawing": [], "blind": [], "patent": []}
    stated = {"drawing": [], "blind": []}
    for _ in range(passes):
        trimmed = clean + signals.noise(rng, len(clean), snr_db)
        phasors = trimmed * np.exp(2j * np.pi * rng.random())
        found = find_reversals(time_s, phasors)
        found_m = np.interp(found.times_s, time_s, position_m)
        fits = fit_nulls(position_m, phasors, track.curve, track.nulls_m, found_m)
        errors["blind"].append(found_m - track.nulls_m)
        stated["blind"].append(found.uncertainties_s * SPEED_M_S)
        errors["drawing"].append([fit.position_m for fit in fits] - track.nulls_m)
        stated["drawing"].append([fit.uncertainty_m for fit in fits])
        errors["patent"].append(patent_nulls_m(track, position_m, trimmed) - track.nulls_m)
    bound = bounds_m(track, position_m, snr_db)
    row, missed = f"{gap_m * 1e3:4.0f} {snr_db:4d} {bound.mean() * 1e6:8.2f}", []
    for name, error in errors.items():
        ratio, bias_m = scatter(np.array(error), bound), np.abs(np.mean(error, axis=0)).max()
        row += f" | {ratio:7.2f} {bias_m * 1e6:6.1f}"
        if name in stated:
            row += f" {np.sqrt(np.mean(np.square(error) / np.square(stated[name]))):6.2f}"
            if snr_db >= 20 and (ratio > MOST_SCATTER or bias_m >= MOST_BIAS_M):
                missed.append(name)
    return row + (f"  MISSED: {', '.join(missed)}" if missed else "")


def departure_row(snr_db, passes):
    """The worst null's bias, with two crossings moved 3 mm, 3° of pitch and 0.3 mm less gap."""
    rng = np.random.default_rng(snr_db)
    time_s, position_m = signals.travel(0.1, 1.2, SPEED_M_S)
    biases, scores = [], []
    for gap_m in GAPS_M:
        drawing, unit = signals.line(gap_m), signals.line(gap_m - 0.3e-3, signals.MOVED_CROSSINGS_M, -3)
        errors = []
        for _ in range(passes):
            phasors = signals.received(rng, unit.curve(position_m), snr_db)
            found_m = np.interp(find_reversals(time_s, phasors).times_s, time_s, position_m)
            fits = fit_nulls(position_m, phasors, drawing.curve, drawing.nulls_m, found_m)
            errors.append([[fit.position_m for fit in fits] - unit.nulls_m, found_m - unit.nulls_m])
            scores.append(errors[-1][0] / [fit.uncertainty_m for fit in fits])
        biases.append(np.abs(np.mean(errors, axis=0)).max(axis=1))
    drawn, blind = np.max(biases, axis=0) * 1e6
    return f"{snr_db:4d} | {drawn:15.1f} {np.sqrt(np.mean(np.square(scores))):5.2f} | {blind:13.1f}"


def speed_row(gap_m, snr_db, passes):
    """Both carriers on the crossed line, m = 2, with the clocks 30 ppm apart."""
    rng = np.random.default_rng([round(gap_m * 1e3), snr_db, 1])
    track = signals.line(gap_m, signals.SPEED_CROSSINGS_M)
    time_s, position_m = signals.travel(0.42, 0.88, SPEED_M_S)
    clean = track.curve(position_m) + 0.03j
    drift = np.exp(2j * np.pi * 1.5 * time_s)
    distance_m = float(np.ptp(track.nulls_m))
    errors = []
    for _ in range(passes):
        f1, f2 = (clean * drift**power + signals.noise(rng, len(clean), snr_db) for power in (1, 2))
        blind = measure_speed(time_s, discriminate(f1, f2, 2, f1_crossed=True), distance_m).speed_m_s
        compared = (f1 / np.abs(f1)) ** 2 * np.conj(f2 / np.abs(f2)) * np.sign(track.curve(0.65))
        patent = distance_m * signals.RATE_HZ / gated_outputs(compared)
        errors.append(np.array([blind, patent]) / SPEED_M_S - 1)
    bound = np.linalg.norm(bounds_m(track, position_m, snr_db)) / distance_m
    row = f"{gap_m * 1e3:4.0f} {snr_db:4d} {bound * 1e6:8.1f}"
    for error in np.array(errors).T:
        row += f" | {scatter(error, bound):7.2f} {error.mean() * 1e6:8.0f}"
    return row


def sweep(trials):
    results, refused = [], 0
    for seed in range(trials):
        try:
            results.append(signals.random_trial(seed, most_samples=6e6))
        except NoSignal as error:
            refused += 1
            print(f"seed {seed}: {error}")
    outside = [one for one in results if one.crossing_error_m > 1e-4 or abs(one.speed_error) > 5e-4]
    for one in outside:
        print(f"{one.description}: {one.crossing_error_m * 1e3:.3f} mm, {one.speed_error:+.3%}")
    print(
        f"{len(results) - len(outside)} of {trials} within 0.1 mm and 0.05 %, {refused} refused; worst "
        f"{max(one.crossing_error_m for one in results) * 1e3:.3f} mm and "
        f"{max(abs(one.speed_error) for one in results):.3%}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--passes", type=int, default=120, help="noisy passes for each row")
    parser.add_argument("--trials", type=int, default=180, help="random recordings decoded blind")
    options = parser.parse_args()
    started = time.process_time()
    if options.passes > 1:
        print(f"Seven crossings at {SPEED_M_S} m/s, {signals.BANDWIDTH_HZ:.0f} Hz bandwidth. Scatter is over")
        print("the bound, bias is the worst null's, and z is the RMS error over the stated uncertainty.")
        print(f"{'':18} | {'with the drawing':21} | {'blind':21} | patents' circuit")
        print(" gap  SNR bound µm" + " | scatter bias µm     z" * 2 + " | scatter bias µm")
        for gap_m in GAPS_M:
            for snr_db in SNRS_DB:
                print(crossing_row(gap_m, snr_db, options.passes), flush=True)
        print("\nA unit unlike its drawing.\n SNR | drawing bias µm     z | blind bias µm")
        for snr_db in (30, 40, 50, 60):
            print(departure_row(snr_db, options.passes // 5 + 1), flush=True)
        print(f"\nSpeed over 0.3 m, from two carriers.\n{'':18} | {'blind':16} | patents' circuit")
        print(" gap  SNR bound ppm" + "| scatter bias ppm " * 2)
        for gap_m in GAPS_M:
            for snr_db in SNRS_DB:
                print(speed_row(gap_m, snr_db, 2 * options.passes), flush=True)
    if options.trials > 0:
        print("\nRandom carriers, rates, speeds, gaps, fades and noise, from samples to answer.")
        sweep(options.trials)
    print(f"\n{time.process_time() - started:.0f} s of CPU")


if __name__ == "__main__":
    main()
