/* The loop of LinearBench.simulate, for runs of millions of samples. It needs no C library. */
#include <stdint.h>

/* Doubles of this size have no fraction, so adding it rounds to even, as Python's round does. */
#define ROUNDER 0x1.8p52
/* A state that has decayed below this is put to 0, since subnormal numbers are very slow. */
#define NEGLIGIBLE 1e-290
/* A measurement whose square is beyond this has overflowed. */
#define LARGEST_SQUARE 1e308

/* The same fields as _Loop in compiled.py. Matrices are stored by rows. */
typedef struct {
    int64_t states, actuators, loads, sensors, inputs, first_sensor, delay;
    int64_t oldest; /* the row of `pending` that acts next */
    void (*step)(void *, const uint8_t *, uint8_t *, uint32_t);
    void *controller;
    const double *sense, *advance; /* from `known` to the measurements, and to the next state */
    const double *lsb, *rest, *low, *high; /* `rest` is the operating point, in counts */
    const double *output_lsb, *output_rest;
    const int64_t *input_bytes, *output_bytes, *sign_bits;
    double *known; /* the state, the acting input, the loads */
    double *next, *pending;
    double *now, *least, *most, *kept; /* each has the measurements, then the actuators */
    uint8_t *packed, *answer;
} loop;

static void multiply(const loop *s, const double *matrix, int64_t rows, double *product)
{
    for (int64_t i = 0; i < rows; i++) {
        double sum = 0.0;
        for (int64_t j = 0; j < s->states + s->actuators + s->loads; j++) {
            sum += *matrix++ * s->known[j];
        }
        product[i] = sum;
    }
}

/* One step of the controller. `given` has the references, and the noise of each sensor. */
static void control(const loop *s, const double *given)
{
    uint8_t *to = s->packed;
    for (int64_t i = 0; i < s->inputs; i++) {
        int64_t sensor = i - s->first_sensor;
        double value = given[i] + (sensor >= 0 && sensor < s->sensors ? s->now[sensor] : 0.0);
        double count = value / s->lsb[i] + s->rest[i];
        count = count < s->low[i] ? s->low[i] : count > s->high[i] ? s->high[i] : count;
        uint64_t bits = (uint64_t)(int64_t)((count + ROUNDER) - ROUNDER);
        for (int64_t k = 0; k < s->input_bytes[i]; k++, bits >>= 8) {
            *to++ = (uint8_t)bits;
        }
    }
    s->step(s->controller, s->packed, s->answer, 1u);
    const uint8_t *from = s->answer;
    for (int64_t i = 0; i < s->actuators; i++) {
        int64_t bits = 0;
        for (int64_t k = 0; k < s->output_bytes[i]; k++) {
            bits |= (int64_t)*from++ << (8 * k);
        }
        const double count = (double)(bits - 2 * (bits & s->sign_bits[i]));
        s->now[s->sensors + i] = s->output_lsb[i] * (count - s->output_rest[i]);
    }
}

/* One sample. Returns 0 if the plant has overflowed. */
static int sample(loop *s, const double *given)
{
    double *acting = s->known + s->states, *queued = s->pending + s->oldest * s->actuators;
    for (int64_t i = 0; i < s->actuators; i++) {
        acting[i] = s->delay ? queued[i] : 0.0;
    }
    multiply(s, s->sense, s->sensors, s->now);
    for (int64_t i = 0; i < s->sensors; i++) {
        if (!(s->now[i] * s->now[i] < LARGEST_SQUARE)) {
            return 0;
        }
    }
    control(s, given);
    for (int64_t i = 0; i < s->actuators; i++) {
        (s->delay ? queued : acting)[i] = s->now[s->sensors + i];
    }
    s->oldest = s->oldest + 1 < s->delay ? s->oldest + 1 : 0;
    multiply(s, s->advance, s->states, s->next);
    for (int64_t i = 0; i < s->states; i++) {
        s->known[i] = s->next[i] * (s->next[i] < 0.0 ? -1.0 : 1.0) < NEGLIGIBLE ? 0.0 : s->next[i];
    }
    return 1;
}

/* Holds each row of `given` and `loads` for `repeats` samples. Of each signal it keeps the value
 * that is furthest from the one kept before, so that an oscillation keeps its whole swing.
 * Returns 0 if the plant has overflowed. */
int run_rows(loop *s, int64_t rows, int64_t repeats, const double *given, const double *loads,
             double *trace)
{
    const int64_t signals = s->sensors + s->actuators;
    for (; rows > 0; rows--, given += s->inputs) {
        for (int64_t i = 0; i < s->loads; i++) {
            s->known[s->states + s->actuators + i] = *loads++;
        }
        for (int64_t k = 0; k < repeats; k++) {
            if (!sample(s, given)) {
                return 0;
            }
            for (int64_t i = 0; i < signals; i++) {
                s->least[i] = k && s->least[i] < s->now[i] ? s->least[i] : s->now[i];
                s->most[i] = k && s->most[i] > s->now[i] ? s->most[i] : s->now[i];
            }
        }
        for (int64_t i = 0; i < signals; i++) {
            int rises = s->most[i] - s->kept[i] > s->kept[i] - s->least[i];
            *trace++ = s->kept[i] = rises ? s->most[i] : s->least[i];
        }
    }
    return 1;
}
