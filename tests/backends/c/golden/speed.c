/* The speed controller. */
#include "speed.h"

/*
 * The helpers use what each core does best. Every branch gives the same bits, and defining
 * FIXLOOP_PORTABLE leaves plain C99.
 */
#if defined(__GNUC__) && !defined(FIXLOOP_PORTABLE)
#define SPEED_INLINE static inline __attribute__((always_inline, unused))
#if defined(__ARM_ARCH_ISA_THUMB) && (__ARM_ARCH_ISA_THUMB == 1)
#define SPEED_M0 /* M0 and M0+: few registers, no long multiply */
#endif
#else
#define SPEED_INLINE static inline
#endif

/* KEEP emits nothing. On an M0 it stops gcc from trading one instruction for several. */
#if defined(SPEED_M0)
#define SPEED_KEEP(x) __asm__ volatile("" : "+l"(x))
#else
#define SPEED_KEEP(x) (void)(x)
#endif

/*
 * This file does not compile unless three things hold that C leaves open: >> rounds a negative
 * value down, a conversion to a signed type keeps the low bits, and int has at most 32 bits.
 */
typedef char speed_assumptions_t[
    ((((int32_t)-3 >> 1) == -2) && (((int64_t)-3 >> 1) == -2) &&
     ((int16_t)0xFFFEu == -2) && ((int32_t)0xFFFFFFFEu == -2) && (sizeof(int) <= 4u)) ? 1 : -1];

/* a x, which is proved to fit 32 bits. */
SPEED_INLINE int32_t speed_mul(int32_t a, int32_t x)
{
    int32_t gain = a;
    SPEED_KEEP(gain);
    return gain * x;
}

SPEED_INLINE int32_t speed_clamp(int32_t x, int32_t low, int32_t high)
{
    const int32_t raised = (x < low) ? low : x;
    return (raised > high) ? high : raised;
}

#define SPEED_KP 4800 /* 18.75 in Q8 */
#define SPEED_KI 93

void speed_init(speed_state_t *state)
{
    state->integral = 0;
}

void speed_step(speed_state_t *state, const speed_inputs_t *in, speed_outputs_t *out)
{
    /* Range -399.99 to 399.99 rad/s, stored as -65535 to 65535. */
    const int32_t error = (int32_t)in->speed_ref - (int32_t)in->speed;

    /* Before the limits. Range -2030 to 2030 N m, stored as -851438912 to 851438912. */
    const int32_t raw = state->integral + speed_mul(SPEED_KP, error);

    /* Range -19.999 to 19.999 N m, stored as -8388352 to 8388352. */
    const int32_t limited = speed_clamp(raw, -8388352, 8388352);

    /* Range -19.999 to 19.999 N m, stored as -32767 to 32767. */
    out->torque = (int16_t)((limited + 128) >> 8);

    /* Range -755.46 to 755.46 N m, stored as -316861597 to 316861597. */
    state->integral = state->integral + speed_mul(SPEED_KI, error) + (limited - raw);
}

void speed_start(speed_state_t *state, const speed_start_inputs_t *in)
{
    /* Range -20 to 19.999 N m, stored as -8388608 to 8388352. */
    state->integral = (int32_t)in->torque * 256;
}
