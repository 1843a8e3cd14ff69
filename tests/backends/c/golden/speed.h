/* The speed controller. */
#ifndef FIXLOOP_SPEED_H
#define FIXLOOP_SPEED_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Call speed_step once in each period. */
#define SPEED_PERIOD_S (0.0005)
#define SPEED_PERIOD_NS (500000)
#define SPEED_RATE_HZ (2000.0)

/** One instance. Only these functions write it. */
typedef struct {
    int32_t integral; /* -1280 to 1280 N m, stored as -536870912 to 536870912. */
} speed_state_t;

/** What speed_step reads. Every value of each type is safe. */
typedef struct {
    int16_t speed_ref; /* -200 to 199.99 rad/s, stored as -32768 to 32767. */
    int16_t speed;     /* -200 to 199.99 rad/s, stored as -32768 to 32767. */
} speed_inputs_t;

/** What speed_step writes, with the proved range of each. */
typedef struct {
    int16_t torque; /* -19.999 to 19.999 N m, stored as -32767 to 32767. */
} speed_outputs_t;

/** What speed_start reads. Every value of each type is safe. */
typedef struct {
    int16_t torque; /* -20 to 19.999 N m, stored as -32768 to 32767. */
} speed_start_inputs_t;

/**
 * Puts an instance at rest. Call it before any other function, and again to reset.
 * To take over a plant that is not at rest at 0, then call speed_start.
 */
void speed_init(speed_state_t *state);

/** No operation overflows, whatever the inputs, on a state that init has prepared. */
void speed_step(speed_state_t *state, const speed_inputs_t *in, speed_outputs_t *out);

/** No operation overflows, whatever the inputs, on a state that init has prepared. */
void speed_start(speed_state_t *state, const speed_start_inputs_t *in);

/*
 * Physical units. ..._COUNTS(value) is the nearest count that the type holds, and ..._VALUE(counts)
 * the way back. The compiler works out a constant argument; any other brings in floating point,
 * and is evaluated more than once.
 */
#define SPEED_ROUND(x, low, high) \
    (((x) > (low)) ? (((x) < (high)) ? ((x) + (((x) < 0.0) ? -0.5 : 0.5)) : (high)) : (low))

/* speed_ref: one count is 0.00610352 rad/s. */
#define SPEED_SPEED_REF_LSB (0.006103515625)
#define SPEED_SPEED_REF_VALUE(counts) ((double)(counts) * SPEED_SPEED_REF_LSB)
#define SPEED_SPEED_REF_COUNTS(value) \
    ((int16_t)SPEED_ROUND((value) / SPEED_SPEED_REF_LSB, -32768.0, 32767.0))

/* speed: one count is 0.00610352 rad/s. */
#define SPEED_SPEED_LSB (0.006103515625)
#define SPEED_SPEED_VALUE(counts) ((double)(counts) * SPEED_SPEED_LSB)
#define SPEED_SPEED_COUNTS(value) \
    ((int16_t)SPEED_ROUND((value) / SPEED_SPEED_LSB, -32768.0, 32767.0))

/* torque: one count is 0.000610352 N m. */
#define SPEED_TORQUE_LSB (0.0006103515625)
#define SPEED_TORQUE_VALUE(counts) ((double)(counts) * SPEED_TORQUE_LSB)
#define SPEED_TORQUE_COUNTS(value) \
    ((int16_t)SPEED_ROUND((value) / SPEED_TORQUE_LSB, -32768.0, 32767.0))

#ifdef __cplusplus
}
#endif

#endif
