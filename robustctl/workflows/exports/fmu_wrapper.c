/* The functions of FMI 2.0 for co-simulation, around one controller. The UNIT_ macros describe it.
 * The standard's types are declared here, so that this file compiles without the standard's headers.
 */
#include <stdlib.h>
#include <string.h>

#if defined(FMI2_FUNCTION_PREFIX) /* several units are linked into one program */
#define PASTE_TOKENS(a, b) a##b
#define PASTE(a, b) PASTE_TOKENS(a, b)
#define FMI(type, name) type PASTE(FMI2_FUNCTION_PREFIX, name)
#elif defined(_WIN32) || defined(__CYGWIN__)
#define FMI(type, name) __declspec(dllexport) type name
#elif defined(__GNUC__)
#define FMI(type, name) __attribute__((visibility("default"))) type name
#else
#define FMI(type, name) type name
#endif

typedef enum { OK, WARNING, DISCARD, FAILED } Result;
typedef unsigned int Reference;
typedef void Logger(void *environment, const char *name, Result result, const char *category, const char *text, ...);
typedef struct {
    Logger *logger;
    void *(*allocate)(size_t, size_t);
    void (*release)(void *);
    void (*step_finished)(void *, Result);
    void *environment;
} Callbacks;

/* Value references count through the inputs and the outputs, and then these. */
enum { STATUS = UNIT_INPUTS + UNIT_OUTPUTS, SAMPLE_TIME };
enum { CO_SIMULATION = 1 };

typedef struct {
    UNIT_STATE controller;
    double values[UNIT_INPUTS + UNIT_OUTPUTS];
    double start;   /* the time of the first sample */
    double samples; /* taken so far */
    int status, warned;
} Memory;

typedef struct {
    Memory memory;
    Logger *logger;
    void *environment;
    char name[128];
} Unit;

static Result say(Unit *unit, Result result, const char *text)
{
    const char *category = result == WARNING ? "logStatusWarning" : "logStatusError";
    if (unit->logger) unit->logger(unit->environment, unit->name, result, category, text);
    return result;
}

static Result unknown(Unit *unit) { return say(unit, FAILED, "No variable with that reference can be used so."); }

static Result unsupported(Unit *unit) { return say(unit, FAILED, "This function is not supported."); }

static Result restart(Unit *unit)
{
    memset(&unit->memory, 0, sizeof unit->memory);
    UNIT_INIT(&unit->memory.controller);
    return OK;
}

/* Life cycle */

FMI(const char *, fmi2GetTypesPlatform)(void) { return "default"; }

FMI(const char *, fmi2GetVersion)(void) { return "2.0"; }

FMI(void *, fmi2Instantiate)(const char *name, int type, const char *guid, const char *resources,
                             const Callbacks *callbacks, int visible, int logging)
{
    Unit *unit = calloc(1, sizeof *unit);
    (void)resources, (void)visible, (void)logging;
    if (!unit) return NULL;
    if (callbacks) unit->logger = callbacks->logger, unit->environment = callbacks->environment;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    if (type != CO_SIMULATION || !guid || strcmp(guid, UNIT_GUID)) {
        say(unit, FAILED, "This binary is for co-simulation, with the model description that it came with.");
        free(unit);
        return NULL;
    }
    restart(unit);
    return unit;
}

FMI(void, fmi2FreeInstance)(void *unit) { free(unit); }

FMI(Result, fmi2SetDebugLogging)(void *unit, int logging, size_t count, const char *const categories[])
{
    (void)unit, (void)logging, (void)count, (void)categories;
    return OK;
}

FMI(Result, fmi2SetupExperiment)(void *unit, int has_tolerance, double tolerance, double start, int stops, double stop)
{
    (void)has_tolerance, (void)tolerance, (void)stops, (void)stop;
    ((Unit *)unit)->memory.start = start;
    return OK;
}

FMI(Result, fmi2EnterInitializationMode)(void *unit) { return unit ? OK : FAILED; }

/* Outputs that start away from zero are taken over, if the method can do that. */
FMI(Result, fmi2ExitInitializationMode)(void *unit)
{
    Memory *memory = &((Unit *)unit)->memory;
    UNIT_REAL u[UNIT_OUTPUTS];
    int running = 0, i;
    for (i = 0; i < UNIT_OUTPUTS; i++) running |= (u[i] = (UNIT_REAL)memory->values[UNIT_INPUTS + i]) != 0;
    if (running) UNIT_TAKE_OVER(&memory->controller, u);
    return OK;
}

FMI(Result, fmi2Terminate)(void *unit) { return unit ? OK : FAILED; }

FMI(Result, fmi2Reset)(void *unit) { return restart(unit); }

/* Takes each sample at the communication point nearest to its time, so that rounding can neither drop nor add one. */
FMI(Result, fmi2DoStep)(void *unit, double now, double length, int no_return)
{
    Memory *memory = &((Unit *)unit)->memory;
    const double end = now - memory->start + length - 0.5 * (length < UNIT_PERIOD ? length : UNIT_PERIOD);
    UNIT_REAL in[UNIT_INPUTS], out[UNIT_OUTPUTS];
    int taken, i;
    (void)no_return;
    if (!(length >= 0 && end < 1e300)) return say(unit, FAILED, "The step should be finite and not negative.");
    for (i = 0; i < UNIT_INPUTS; i++) in[i] = (UNIT_REAL)memory->values[i];
    for (taken = 0; length > 0 && memory->samples * UNIT_PERIOD < end; memory->samples += 1) {
        memory->status = (taken ? memory->status : 0) | UNIT_STEP(&memory->controller, in, out);
        for (i = 0; i < UNIT_OUTPUTS; i++) memory->values[UNIT_INPUTS + i] = (double)out[i];
        taken = taken ? 2 : 1;
    }
    if (taken < 2 || memory->warned) return OK;
    memory->warned = 1;
    return say(unit, WARNING, "The step is longer than sample_time, so this is not the loop that was proved.");
}

/* Variables */

FMI(Result, fmi2GetReal)(void *unit, const Reference references[], size_t count, double values[])
{
    size_t i;
    for (i = 0; i < count; i++) {
        if (references[i] >= STATUS && references[i] != SAMPLE_TIME) return unknown(unit);
        values[i] = references[i] == SAMPLE_TIME ? UNIT_PERIOD : ((Unit *)unit)->memory.values[references[i]];
    }
    return OK;
}

/* Before the first sample an importer may also set the outputs, to their start values. */
FMI(Result, fmi2SetReal)(void *unit, const Reference references[], size_t count, const double values[])
{
    Memory *memory = &((Unit *)unit)->memory;
    size_t i;
    for (i = 0; i < count; i++) {
        if (references[i] >= (Reference)(memory->samples > 0 ? UNIT_INPUTS : STATUS)) return unknown(unit);
        memory->values[references[i]] = values[i];
    }
    return OK;
}

FMI(Result, fmi2GetInteger)(void *unit, const Reference references[], size_t count, int values[])
{
    size_t i;
    for (i = 0; i < count; i++) {
        if (references[i] != STATUS) return unknown(unit);
        values[i] = ((Unit *)unit)->memory.status;
    }
    return OK;
}

FMI(Result, fmi2SetInteger)(void *unit, const Reference references[], size_t count, const int values[])
{
    Memory *memory = &((Unit *)unit)->memory;
    size_t i;
    for (i = 0; i < count; i++) {
        if (references[i] != STATUS || memory->samples > 0) return unknown(unit);
        memory->status = values[i];
    }
    return OK;
}

#define NO_VARIABLES(name, type)                                                           \
    FMI(Result, name)(void *unit, const Reference references[], size_t count, type values) \
    {                                                                                      \
        (void)references, (void)values;                                                    \
        return count ? unknown(unit) : OK;                                                 \
    }
NO_VARIABLES(fmi2GetBoolean, int *)
NO_VARIABLES(fmi2SetBoolean, const int *)
NO_VARIABLES(fmi2GetString, const char **)
NO_VARIABLES(fmi2SetString, const char *const *)

/* Saved states */

static Result saved(Unit *unit, const void *memory, void **state)
{
    if (!*state && !(*state = malloc(sizeof(Memory)))) return say(unit, FAILED, "There is not enough memory.");
    memcpy(*state, memory, sizeof(Memory));
    return OK;
}

FMI(Result, fmi2GetFMUstate)(void *unit, void **state) { return saved(unit, &((Unit *)unit)->memory, state); }

FMI(Result, fmi2SetFMUstate)(void *unit, void *state)
{
    ((Unit *)unit)->memory = *(Memory *)state;
    return OK;
}

FMI(Result, fmi2FreeFMUstate)(void *unit, void **state)
{
    (void)unit;
    if (state) free(*state), *state = NULL;
    return OK;
}

FMI(Result, fmi2SerializedFMUstateSize)(void *unit, void *state, size_t *size)
{
    (void)unit, (void)state;
    *size = sizeof(Memory);
    return OK;
}

FMI(Result, fmi2SerializeFMUstate)(void *unit, void *state, char bytes[], size_t size)
{
    if (size < sizeof(Memory)) return say(unit, FAILED, "There is no room for the state.");
    memcpy(bytes, state, sizeof(Memory));
    return OK;
}

FMI(Result, fmi2DeSerializeFMUstate)(void *unit, const char bytes[], size_t size, void **state)
{
    return size == sizeof(Memory) ? saved(unit, bytes, state) : say(unit, FAILED, "That is no state of this unit.");
}

/* What the standard requires to exist, and the model description does not offer */

FMI(Result, fmi2GetDirectionalDerivative)(void *unit, const Reference unknowns[], size_t rows, const Reference knowns[],
                                          size_t columns, const double direction[], double derivative[])
{
    (void)unknowns, (void)rows, (void)knowns, (void)columns, (void)direction, (void)derivative;
    return unsupported(unit);
}

#define NO_DERIVATIVES(name, type)                                                                             \
    FMI(Result, name)(void *unit, const Reference references[], size_t count, const int orders[], type values) \
    {                                                                                                          \
        (void)references, (void)count, (void)orders, (void)values;                                             \
        return unsupported(unit);                                                                              \
    }
NO_DERIVATIVES(fmi2SetRealInputDerivatives, const double *)
NO_DERIVATIVES(fmi2GetRealOutputDerivatives, double *)

FMI(Result, fmi2CancelStep)(void *unit) { return unsupported(unit); }

#define NO_STATUS(name, type)                           \
    FMI(Result, name)(void *unit, int kind, type value) \
    {                                                   \
        (void)unit, (void)kind, (void)value;            \
        return DISCARD;                                 \
    }
NO_STATUS(fmi2GetStatus, Result *)
NO_STATUS(fmi2GetRealStatus, double *)
NO_STATUS(fmi2GetIntegerStatus, int *)
NO_STATUS(fmi2GetBooleanStatus, int *)
NO_STATUS(fmi2GetStringStatus, const char **)
