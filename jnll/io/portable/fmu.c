
/* FMI 2.0 round the copy, for model exchange and co-simulation. It has no state and no time.
 * The value references count the inputs, the outputs, and any lower and upper ends. */
#include <stdlib.h>
#include <string.h>

#if defined(FMI2_FUNCTION_PREFIX)
#define JOINED_NOW(a, b) a##b
#define JOINED(a, b) JOINED_NOW(a, b)
#define FMI(type, function) type JOINED(FMI2_FUNCTION_PREFIX, fmi2##function)
#elif defined(_WIN32)
#define FMI(type, function) __declspec(dllexport) type fmi2##function
#else
#define FMI(type, function) type fmi2##function
#endif

enum { FMI_OK = 0, FMI_ERROR = 3 };
enum { N = {{ NAME }}_INPUTS, M = {{ NAME }}_COLUMNS, REALS = N + {{ 3 if has_interval else 1 }} * M };

typedef struct {
    double reals[REALS], y[M], dy[M];
    int is_outside, is_current;
} Unit;

static const double starts[] = {{ starts | array }};

static Unit *updated(Unit *unit)
{
    double *y = unit->reals + N;
    if (!unit->is_current) unit->is_outside = {% if has_interval %}{{ name }}_interval(unit->reals, y, y + M, y + 2 * M){% else %}{{ name }}_predict(unit->reals, y){% endif %};
    unit->is_current = 1;
    return unit;
}

FMI(const char *, GetTypesPlatform)(void) { return "default"; }
FMI(const char *, GetVersion)(void) { return "2.0"; }
FMI(void, FreeInstance)(Unit *unit) { free(unit); }

FMI(int, Reset)(Unit *unit)
{
    memcpy(unit->reals, starts, sizeof starts);
    unit->is_current = 0;
    return FMI_OK;
}

FMI(void *, Instantiate)(const char *instance, int type, const char *guid, const char *resources, const void *callbacks, int is_visible, int logs)
{
    Unit *unit = strcmp(guid, "{{ guid }}") ? 0 : calloc(1, sizeof(Unit));
    if (unit) memcpy(unit->reals, starts, sizeof starts);
    return unit;
}

FMI(int, SetReal)(Unit *unit, const unsigned *references, size_t count, const double *values)
{
    size_t k;
    unit->is_current = 0;
    for (k = 0; k < count; k++) {
        if (references[k] >= N) return FMI_ERROR;
        unit->reals[references[k]] = values[k];
    }
    return FMI_OK;
}

FMI(int, GetReal)(Unit *unit, const unsigned *references, size_t count, double *values)
{
    size_t k;
    for (k = 0; k < count; k++) {
        if (references[k] >= REALS) return FMI_ERROR;
        values[k] = updated(unit)->reals[references[k]];
    }
    return FMI_OK;
}

FMI(int, GetBoolean)(Unit *unit, const unsigned *references, size_t count, int *values)
{
    size_t k;
    for (k = 0; k < count; k++) values[k] = updated(unit)->is_outside;
    return FMI_OK;
}

FMI(int, GetDirectionalDerivative)(Unit *unit, const unsigned *outputs, size_t wanted, const unsigned *inputs, size_t given, const double *seeds, double *changes)
{
    double dx[N] = {0};
    size_t k;
    for (k = 0; k < given; k++) {
        if (inputs[k] >= N) return FMI_ERROR;
        dx[inputs[k]] += seeds[k];
    }
    {{ name }}_derivative(unit->reals, dx, unit->y, unit->dy);
    for (k = 0; k < wanted; k++) {
        if (outputs[k] < N || outputs[k] >= N + M) return FMI_ERROR;
        changes[k] = unit->dy[outputs[k] - N];
    }
    return FMI_OK;
}

FMI(int, NewDiscreteStates)(Unit *unit, int *five_flags) { memset(five_flags, 0, 5 * sizeof(int)); return FMI_OK; }
FMI(int, CompletedIntegratorStep)(Unit *unit, int is_final, int *has_event, int *must_end) { *has_event = *must_end = 0; return FMI_OK; }

/* These have nothing to do. */
{% for function in ("EnterInitializationMode", "ExitInitializationMode", "Terminate", "EnterEventMode", "EnterContinuousTimeMode") %}FMI(int, {{ function }})(Unit *unit) { return FMI_OK; }
{% endfor %}{% for function in ("SetContinuousStates", "GetDerivatives", "GetEventIndicators", "GetContinuousStates", "GetNominalsOfContinuousStates") %}FMI(int, {{ function }})(Unit *unit, double *values, size_t count) { return FMI_OK; }
{% endfor %}FMI(int, SetDebugLogging)(Unit *unit, int logs, size_t count, const char *const *categories) { return FMI_OK; }
FMI(int, SetupExperiment)(Unit *unit, int has_tolerance, double tolerance, double start, int has_end, double end) { return FMI_OK; }
FMI(int, SetTime)(Unit *unit, double time) { return FMI_OK; }
FMI(int, DoStep)(Unit *unit, double time, double step, int is_final) { return FMI_OK; }

/* The unit has no such variables or abilities. */
{% for function in ("GetInteger", "SetInteger", "SetBoolean", "GetString", "SetString") %}FMI(int, {{ function }})(Unit *unit, const unsigned *references, size_t count, void *values) { return count ? FMI_ERROR : FMI_OK; }
{% endfor %}{% for function in ("SetRealInputDerivatives", "GetRealOutputDerivatives") %}FMI(int, {{ function }})(Unit *unit, const unsigned *references, size_t count, const int *orders, void *values) { return FMI_ERROR; }
{% endfor %}{% for kind in ("", "Real", "Integer", "Boolean", "String") %}FMI(int, Get{{ kind }}Status)(Unit *unit, int kind, void *value) { return FMI_ERROR; }
{% endfor %}{% for function in ("GetFMUstate", "SetFMUstate", "FreeFMUstate") %}FMI(int, {{ function }})(Unit *unit, void *state) { return FMI_ERROR; }
{% endfor %}FMI(int, SerializedFMUstateSize)(Unit *unit, void *state, size_t *size) { return FMI_ERROR; }
FMI(int, SerializeFMUstate)(Unit *unit, void *state, char *bytes, size_t size) { return FMI_ERROR; }
FMI(int, DeSerializeFMUstate)(Unit *unit, const char *bytes, size_t size, void *state) { return FMI_ERROR; }
FMI(int, CancelStep)(Unit *unit) { return FMI_ERROR; }
