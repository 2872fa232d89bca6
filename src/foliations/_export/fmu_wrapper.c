/* An FMI 2.0 co-simulation unit round a model of foliations. ${stem}.h describes the model.
 *
 * The model takes steps of its own length, however the importer divides time. It samples its inputs at the start of
 * each, and shows the result at the end. The FMI types are spelled out, so that this file needs no other header.
 */
#include "${stem}.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#if defined _WIN32
#define VISIBLE __declspec(dllexport)
#elif defined __GNUC__
#define VISIBLE __attribute__((visibility("default")))
#else
#define VISIBLE
#endif

#ifdef FMI2_FUNCTION_PREFIX
#define JOINED(a, b) a##b
#define PREFIXED(a, b) JOINED(a, b)
#define FMI2(name) PREFIXED(FMI2_FUNCTION_PREFIX, fmi2##name)
#else
#define FMI2(name) fmi2##name
#endif

#define GUID "${guid}"
#define SECONDS ${seconds} /* in one step */
#define SOON 1e-6 /* of a step: times that differ by less are the same */

enum { SUCCESS, WARNING, DISCARD, FAULT };
enum { CO_SIMULATION = 1 };

/* Value references, and the samples of the inputs that are kept: the taps, and any that a step has yet to reach. */
enum {
    INPUT = 0,
    OUTPUT = INPUT + ${stem}_INPUTS,
    START = OUTPUT + ${stem}_CHANNELS,
    PHASE = START + ${stem}_REDUCED,
    VALUES = PHASE + ${stem}_PHASES,
    KEPT = ${kept} * ${stem}_INPUTS
};

typedef void (*Logger)(void *environment, const char *name, int status, const char *category, const char *text, ...);

typedef struct {
    Logger logger;
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, int status);
    void *environment;
} Callbacks;

typedef struct {
    double values[VALUES];
    double z[${stem}_REDUCED];
    double drive[KEPT + ${stem}_PHASES + 1];
    double sampled[${stem}_INPUTS + 1];
    double start_time, steps;
    int running, has_sampled, has_warned;
} State;

typedef struct {
    State state;
    Logger logger;
    void *environment;
    char name[64];
} Unit;

static const double idle[] = ${idle};
static const double rotation[] = ${rotation}; /* of each phase in one step */

static int report(const Unit *unit, int status, const char *text) {
    const char *category = status == FAULT ? "logStatusError" : "logStatusWarning";
    if (unit && unit->logger) unit->logger(unit->environment, unit->name, status, category, "%s", text);
    return status;
}

static int judged(Unit *unit, int status) {
    if (status == ${stem}_FAILED) return report(unit, FAULT, "The model's state or its inputs are not finite.");
    if (status == ${stem}_OK || unit->state.has_warned) return SUCCESS;
    unit->state.has_warned = 1;
    return report(unit, WARNING, "The motion lies far outside the range of the model's data, and is extrapolated.");
}

static void set_phases(State *state) {
    for (int k = 0; k < ${stem}_PHASES; k++) state->drive[k] = state->values[PHASE + k] + state->steps * rotation[k];
}

static int begin(Unit *unit) {
    State *state = &unit->state;
    memcpy(state->z, state->values + START, sizeof state->z);
    for (int k = 0; k < KEPT; k++) state->drive[k] = k < ${stem}_INPUTS ? idle[k] : state->drive[k - ${stem}_INPUTS];
    set_phases(state);
    return judged(unit, ${stem}_decode(state->z, state->drive, state->values + OUTPUT));
}

static int step(Unit *unit) {
    State *state = &unit->state;
    int advanced = ${stem}_advance(state->z, state->drive, state->z), decoded;
    for (int k = 0; k < KEPT; k++) {
        int newest = k - (KEPT - ${stem}_INPUTS);
        state->drive[k] = newest < 0 ? state->drive[k + ${stem}_INPUTS] : state->sampled[newest];
    }
    state->steps += 1;
    set_phases(state);
    decoded = ${stem}_decode(state->z, state->drive, state->values + OUTPUT);
    return judged(unit, advanced > decoded ? advanced : decoded);
}

VISIBLE const char *FMI2(GetTypesPlatform)(void) { return "default"; }

VISIBLE const char *FMI2(GetVersion)(void) { return "2.0"; }

VISIBLE int FMI2(Reset)(void *instance) {
    State *state = &((Unit *)instance)->state;
    memset(state, 0, sizeof *state);
    for (int k = 0; k < ${stem}_INPUTS; k++) state->values[INPUT + k] = idle[k];
    return SUCCESS;
}

VISIBLE void *FMI2(Instantiate)(const char *name, int type, const char *guid, const char *resources,
                                const Callbacks *callbacks, int visible, int logging) {
    Unit *unit = calloc(1, sizeof *unit);
    (void)resources, (void)visible, (void)logging;
    if (!unit) return NULL;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    if (callbacks) {
        unit->logger = callbacks->logger;
        unit->environment = callbacks->environment;
    }
    if (type != CO_SIMULATION || !guid || strcmp(guid, GUID)) {
        report(unit, FAULT, "This unit is for co-simulation, with the description that came with it.");
        free(unit);
        return NULL;
    }
    FMI2(Reset)(unit);
    return unit;
}

VISIBLE void FMI2(FreeInstance)(void *instance) { free(instance); }

VISIBLE int FMI2(SetDebugLogging)(void *instance, int on, size_t count, const char *const categories[]) {
    (void)instance, (void)on, (void)count, (void)categories;
    return SUCCESS;
}

VISIBLE int FMI2(SetupExperiment)(void *instance, int has_tolerance, double tolerance, double start, int has_stop,
                                  double stop) {
    (void)has_tolerance, (void)tolerance, (void)has_stop, (void)stop;
    ((Unit *)instance)->state.start_time = start;
    return SUCCESS;
}

VISIBLE int FMI2(EnterInitializationMode)(void *instance) {
    (void)instance;
    return SUCCESS;
}

VISIBLE int FMI2(ExitInitializationMode)(void *instance) {
    ((Unit *)instance)->state.running = 1;
    return begin(instance);
}

VISIBLE int FMI2(Terminate)(void *instance) {
    (void)instance;
    return SUCCESS;
}

VISIBLE int FMI2(DoStep)(void *instance, double time, double length, int no_return) {
    Unit *unit = instance;
    State *state = &unit->state;
    double end = (time + length - state->start_time) / SECONDS;
    int worst = SUCCESS;
    (void)no_return;
    if (!state->running || !(length >= 0) || !isfinite(end)) {
        return report(unit, FAULT, "A step must follow the initialization, and go forward by a finite time.");
    }
    while (worst != FAULT && state->steps < end - SOON) {
        int status;
        if (!state->has_sampled) memcpy(state->sampled, state->values + INPUT, sizeof state->sampled);
        state->has_sampled = state->steps + 1 > end + SOON;
        if (state->has_sampled) break;
        status = step(unit);
        if (status > worst) worst = status;
    }
    return worst;
}

VISIBLE int FMI2(GetReal)(void *instance, const unsigned references[], size_t count, double values[]) {
    Unit *unit = instance;
    int status = unit->state.running ? SUCCESS : begin(unit);
    for (size_t k = 0; k < count; k++) {
        if (references[k] >= VALUES) return report(unit, FAULT, "There is no such variable.");
        values[k] = unit->state.values[references[k]];
    }
    return status;
}

VISIBLE int FMI2(SetReal)(void *instance, const unsigned references[], size_t count, const double values[]) {
    Unit *unit = instance;
    for (size_t k = 0; k < count; k++) {
        long long place = references[k];
        int parameter = place >= START && place < VALUES && !unit->state.running;
        if (place >= OUTPUT && !parameter) return report(unit, FAULT, "This variable cannot be set now.");
        unit->state.values[place] = values[k];
    }
    return SUCCESS;
}

VISIBLE int FMI2(GetFMUstate)(void *instance, void **saved) {
    if (!*saved) *saved = malloc(sizeof(State));
    if (!*saved) return report(instance, FAULT, "There is no memory for the state.");
    *(State *)*saved = ((Unit *)instance)->state;
    return SUCCESS;
}

VISIBLE int FMI2(SetFMUstate)(void *instance, void *saved) {
    ((Unit *)instance)->state = *(State *)saved;
    return SUCCESS;
}

VISIBLE int FMI2(FreeFMUstate)(void *instance, void **saved) {
    (void)instance;
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return SUCCESS;
}

/* The unit has only real variables, and none of the optional abilities below. */

#define ACCESSOR(name, Values) \
    VISIBLE int FMI2(name)(void *instance, const unsigned references[], size_t count, Values values) { \
        (void)references, (void)values; \
        return count ? report(instance, FAULT, "There is no such variable.") : SUCCESS; \
    }

ACCESSOR(GetInteger, int *)
ACCESSOR(GetBoolean, int *)
ACCESSOR(GetString, const char **)
ACCESSOR(SetInteger, const int *)
ACCESSOR(SetBoolean, const int *)
ACCESSOR(SetString, const char *const *)

#define STATUS(name, Value) \
    VISIBLE int FMI2(name)(void *instance, int kind, Value value) { \
        (void)instance, (void)kind, (void)value; \
        return DISCARD; \
    }

STATUS(GetStatus, int *)
STATUS(GetRealStatus, double *)
STATUS(GetIntegerStatus, int *)
STATUS(GetBooleanStatus, int *)
STATUS(GetStringStatus, const char **)

static int unsupported(void *instance) { return report(instance, FAULT, "The unit does not offer this function."); }

VISIBLE int FMI2(CancelStep)(void *instance) { return unsupported(instance); }

VISIBLE int FMI2(SerializedFMUstateSize)(void *instance, void *saved, size_t *size) {
    (void)saved, (void)size;
    return unsupported(instance);
}

VISIBLE int FMI2(SerializeFMUstate)(void *instance, void *saved, char bytes[], size_t size) {
    (void)saved, (void)bytes, (void)size;
    return unsupported(instance);
}

VISIBLE int FMI2(DeSerializeFMUstate)(void *instance, const char bytes[], size_t size, void **saved) {
    (void)bytes, (void)size, (void)saved;
    return unsupported(instance);
}

VISIBLE int FMI2(GetDirectionalDerivative)(void *instance, const unsigned unknowns[], size_t unknown_count,
                                           const unsigned knowns[], size_t known_count, const double seeds[],
                                           double results[]) {
    (void)unknowns, (void)unknown_count, (void)knowns, (void)known_count, (void)seeds, (void)results;
    return unsupported(instance);
}

VISIBLE int FMI2(SetRealInputDerivatives)(void *instance, const unsigned references[], size_t count,
                                          const int orders[], const double values[]) {
    (void)references, (void)count, (void)orders, (void)values;
    return unsupported(instance);
}

VISIBLE int FMI2(GetRealOutputDerivatives)(void *instance, const unsigned references[], size_t count,
                                           const int orders[], double values[]) {
    (void)references, (void)count, (void)orders, (void)values;
    return unsupported(instance);
}
