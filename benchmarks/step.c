/* The step law of controller/law.py, for STATES states (fixed when compiling), on the same packed table. */
#include <math.h>
#include <stdint.h>

#define N STATES
enum { PHASE, PHASE_STEP, BIN_SHIFT, NEWEST, SKIPPED, CLIPPED };
enum { INPUT_BOUND, CODES_PER_VOLT, VOLTS_PER_CODE, BIN_WIDTH, BIAS, LOW = 6, HIGH = 8 };

typedef struct { /* matrices by columns */
    double offset[2], slope[2], feedthrough[4][2], observation[N][2];
    double actuation[4][N], transition[N][N], kalman[2][N], feedback[N][2], taps[][2];
} Row;

void run(const double *restrict rows, int64_t bins, int64_t width, const double *restrict levels,
         int64_t *restrict counters, double *restrict history, int64_t depth, double *restrict kept,
         const double *restrict samples, double *restrict outputs, int64_t count)
{
    double x[N];
    int64_t phase = counters[PHASE], newest = counters[NEWEST], shift = counters[BIN_SHIFT];
    for (int i = 0; i < N; i++) x[i] = kept[i];

    for (int64_t k = 0; k < count; k++) {
        int64_t nearest = (phase + ((int64_t)1 << (shift - 1))) >> shift;
        double off_centre = (double)(phase - (nearest << shift)) * levels[BIN_WIDTH];
        const Row *row = (const Row *)(rows + width * (nearest & (bins - 1)));
        const double *acting = history + newest + depth - 4, *y = samples + 2 * k;
        phase = (phase + counters[PHASE_STEP]) & (((int64_t)1 << 62) - 1);

        double innovation[2], next[N], out[2];
        int skipped = 0, clipped = 0;
        for (int c = 0; c < 2; c++) {
            double expected = row->offset[c] + row->slope[c] * off_centre;
            for (int j = 0; j < 4; j++) expected += row->feedthrough[j][c] * acting[j];
            for (int j = 0; j < N; j++) expected += row->observation[j][c] * x[j];
            innovation[c] = y[c] - expected;
            if (!(fabs(y[c]) <= levels[INPUT_BOUND])) innovation[c] = 0, skipped = 1;
        }
        for (int i = 0; i < N; i++) {
            next[i] = 0;
            for (int j = 0; j < 4; j++) next[i] += row->actuation[j][i] * acting[j];
            for (int j = 0; j < N; j++) next[i] += row->transition[j][i] * x[j];
            for (int c = 0; c < 2; c++) next[i] += row->kalman[c][i] * innovation[c];
        }
        for (int i = 0; i < N; i++) x[i] = next[i];
        if (skipped) {
            double size = 0;
            for (int i = 0; i < N; i++) size += fabs(x[i]);
            for (int i = 0; i < N; i++) x[i] = size < 1e12 ? x[i] : 0;
            counters[SKIPPED]++;
        }

        for (int c = 0; c < 2; c++) {
            out[c] = levels[BIAS + c];
            for (int j = 0; j < N; j++) out[c] += row->feedback[j][c] * x[j];
        }
        for (int64_t j = depth - 3; j >= 0; j--)
            for (int c = 0; c < 2; c++) out[c] += row->taps[j][c] * history[newest + j];
        newest = (newest ? newest : depth) - 2;
        for (int c = 0; c < 2; c++) {
            double volts = rint(out[c] * levels[CODES_PER_VOLT]) * levels[VOLTS_PER_CODE];
            if (!(levels[LOW + c] < volts && volts < levels[HIGH + c]))
                volts = fmin(fmax(volts, levels[LOW + c]), levels[HIGH + c]), clipped = 1;
            outputs[2 * k + c] = volts;
            history[newest + c] = history[newest + depth + c] = volts - levels[BIAS + c];
        }
        counters[CLIPPED] += clipped;
    }
    counters[PHASE] = phase, counters[NEWEST] = newest;
    for (int i = 0; i < N; i++) kept[i] = x[i];
}
