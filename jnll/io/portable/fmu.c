
/* FMI 2.0 round the copy, for model exchange and co-simulation. It has no state and no time.
 * The value references count the inputs, the outputs, and any lower and upper ends. */
#include <stdlib.h>
#include <string.h>

#ifndef JNLL_LIBRARY
/* The tool that imports the source supplies the standard's header. */
#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX {{ name }}_
#endif
#include "fmi2Functions.h"
#else
/* The unit's own library is built without that header, and its functions have no prefix. */
typedef enum { fmi2OK = 0, fmi2Error = 3 } fmi2Status;
typedef int fmi2Type, fmi2StatusKind;
typedef void fmi2CallbackFunctions, fmi2EventInfo;
#ifdef _WIN32
#define FMI2_Export __declspec(dllexport)
#else
#define FMI2_Export
#endif
#endif

enum { N = {{ NAME }}_INPUTS, M = {{ NAME }}_COLUMNS, RESULTS = {{ 3 if has_interval else 1 }} * M };

typedef struct {
    double x[N], results[RESULTS], changes[RESULTS];
    int is_current, is_outside;
    int is_between_events, was_outside; /* a discrete variable keeps its value from one event to the next */
} Unit;

static const double starts[] = {{ starts | array }};

/* With a direction dx, the changes of the results too. */
static Unit *evaluated(Unit *unit, const double *dx)
{
    double *y = unit->results, *dy = dx ? unit->changes : 0;
    if (unit->is_current && !dx) return unit;
    unit->is_outside = {% if has_interval %}{{ name }}_ends(unit->x, dx, y, y + M, y + 2 * M, dy){% else %}{{ name }}_derivative(unit->x, dx, y, dy){% endif %};
    unit->is_current = 1;
    return unit;
}

FMI2_Export const char *fmi2GetTypesPlatform(void) { return "default"; }
FMI2_Export const char *fmi2GetVersion(void) { return "2.0"; }
FMI2_Export void fmi2FreeInstance(void *unit) { free(unit); }

FMI2_Export fmi2Status fmi2Reset(void *instance)
{
    Unit *unit = instance;
    memcpy(unit->x, starts, sizeof starts);
    unit->is_current = unit->is_between_events = 0;
    return fmi2OK;
}

FMI2_Export void *fmi2Instantiate(const char *instance, fmi2Type type, const char *guid, const char *resources, const fmi2CallbackFunctions *callbacks, int is_visible, int logs)
{
    Unit *unit = guid && !strcmp(guid, "{{ guid }}") ? calloc(1, sizeof(Unit)) : 0;
    if (unit) memcpy(unit->x, starts, sizeof starts);
    return unit;
}

FMI2_Export fmi2Status fmi2SetReal(void *instance, const unsigned *references, size_t count, const double *values)
{
    Unit *unit = instance;
    size_t k;
    unit->is_current = 0;
    for (k = 0; k < count; k++) {
        if (references[k] >= N) return fmi2Error;
        unit->x[references[k]] = values[k];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetReal(void *instance, const unsigned *references, size_t count, double *values)
{
    Unit *unit = evaluated(instance, 0);
    size_t k;
    for (k = 0; k < count; k++) {
        if (references[k] >= N + RESULTS) return fmi2Error;
        values[k] = references[k] < N ? unit->x[references[k]] : unit->results[references[k] - N];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetBoolean(void *instance, const unsigned *references, size_t count, int *values)
{
    Unit *unit = evaluated(instance, 0);
    size_t k;
    for (k = 0; k < count; k++) {
        if (references[k]) return fmi2Error;
        values[k] = unit->is_between_events ? unit->was_outside : unit->is_outside;
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2GetDirectionalDerivative(void *instance, const unsigned *outputs, size_t wanted, const unsigned *inputs, size_t given, const double *seeds, double *changes)
{
    Unit *unit = instance;
    double dx[N] = {0};
    size_t k;
    for (k = 0; k < given; k++) {
        if (inputs[k] >= N) return fmi2Error;
        dx[inputs[k]] += seeds[k];
    }
    evaluated(unit, dx);
    for (k = 0; k < wanted; k++) {
        if (outputs[k] < N || outputs[k] >= N + RESULTS) return fmi2Error;
        changes[k] = unit->changes[outputs[k] - N];
    }
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2EnterContinuousTimeMode(void *instance)
{
    Unit *unit = evaluated(instance, 0);
    unit->was_outside = unit->is_outside;
    unit->is_between_events = 1;
    return fmi2OK;
}

/* A step that has crossed the bounds asks for an event. */
FMI2_Export fmi2Status fmi2CompletedIntegratorStep(void *instance, int is_final, int *has_event, int *must_end)
{
    Unit *unit = evaluated(instance, 0);
    *has_event = unit->is_outside != unit->was_outside;
    *must_end = 0;
    return fmi2OK;
}

FMI2_Export fmi2Status fmi2EnterEventMode(void *unit) { ((Unit *)unit)->is_between_events = 0; return fmi2OK; }
FMI2_Export fmi2Status fmi2NewDiscreteStates(void *unit, fmi2EventInfo *five_flags) { memset(five_flags, 0, 5 * sizeof(int)); return fmi2OK; }

/* These have nothing to do. */
{% for function in ("EnterInitializationMode", "ExitInitializationMode", "Terminate") %}FMI2_Export fmi2Status fmi2{{ function }}(void *unit) { return fmi2OK; }
{% endfor %}{% for function in ("GetDerivatives", "GetEventIndicators", "GetContinuousStates", "GetNominalsOfContinuousStates") %}FMI2_Export fmi2Status fmi2{{ function }}(void *unit, double *values, size_t count) { return fmi2OK; }
{% endfor %}FMI2_Export fmi2Status fmi2SetContinuousStates(void *unit, const double *values, size_t count) { return fmi2OK; }
FMI2_Export fmi2Status fmi2SetDebugLogging(void *unit, int logs, size_t count, const char *const *categories) { return fmi2OK; }
FMI2_Export fmi2Status fmi2SetupExperiment(void *unit, int has_tolerance, double tolerance, double start, int has_end, double end) { return fmi2OK; }
FMI2_Export fmi2Status fmi2SetTime(void *unit, double time) { return fmi2OK; }
FMI2_Export fmi2Status fmi2DoStep(void *unit, double time, double step, int is_final) { return fmi2OK; }

/* The unit has no such variables or abilities. */
{% for function, type in (("GetInteger", "int"), ("SetInteger", "const int"), ("SetBoolean", "const int"), ("GetString", "const char *"), ("SetString", "const char *const")) %}FMI2_Export fmi2Status fmi2{{ function }}(void *unit, const unsigned *references, size_t count, {{ type }} *values) { return count ? fmi2Error : fmi2OK; }
{% endfor %}{% for function, type in (("SetRealInputDerivatives", "const double"), ("GetRealOutputDerivatives", "double")) %}FMI2_Export fmi2Status fmi2{{ function }}(void *unit, const unsigned *references, size_t count, const int *orders, {{ type }} *values) { return fmi2Error; }
{% endfor %}{% for kind, type in (("", "fmi2Status"), ("Real", "double"), ("Integer", "int"), ("Boolean", "int"), ("String", "const char *")) %}FMI2_Export fmi2Status fmi2Get{{ kind }}Status(void *unit, fmi2StatusKind kind, {{ type }} *value) { return fmi2Error; }
{% endfor %}{% for function, type in (("GetFMUstate", "void *"), ("SetFMUstate", "void"), ("FreeFMUstate", "void *")) %}FMI2_Export fmi2Status fmi2{{ function }}(void *unit, {{ type }} *state) { return fmi2Error; }
{% endfor %}FMI2_Export fmi2Status fmi2SerializedFMUstateSize(void *unit, void *state, size_t *size) { return fmi2Error; }
FMI2_Export fmi2Status fmi2SerializeFMUstate(void *unit, void *state, char *bytes, size_t size) { return fmi2Error; }
FMI2_Export fmi2Status fmi2DeSerializeFMUstate(void *unit, const char *bytes, size_t size, void **state) { return fmi2Error; }
FMI2_Export fmi2Status fmi2CancelStep(void *unit) { return fmi2Error; }
