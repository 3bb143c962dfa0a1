/* A portable copy of a jnll model, in C99. It holds none of the runs, and needs only the maths library.
 *
 *     double x[{{ NAME }}_INPUTS], y[{{ NAME }}_COLUMNS];
 *     int is_outside = {{ name }}_predict(x, y);
 *
 * Include this file, or compile it apart. Its functions keep no state, so threads may share them.
 * Everything is in the units of the runs. The enumerations below give each input's and output's place.
 *
{% for line in about %} * {{ line | comment }}
{% endfor %} */
#include <math.h>

enum { /* into x */
{% for one in inputs %}    {{ NAME }}_X_{{ one.identifier }} = {{ loop.index0 }}, /* {{ one.description | comment }} */
{% endfor %}    {{ NAME }}_INPUTS = {{ inputs | length }}
};
enum { /* into y */
{% for one in outputs %}    {{ NAME }}_Y_{{ one.identifier }} = {{ one.start }}, /* {{ one.description | comment }} */
{% endfor %}    {{ NAME }}_COLUMNS = {{ columns }}
};
{% for identifier, code, description in labels %}#define {{ NAME }}_LABEL_{{ identifier }} ({{ code | number }}) /* {{ description | comment }} */
{% endfor %}
/* Each function returns 0 within the bounds, and 1 for a point outside them, where nothing has tested the copy. */
int {{ name }}_predict(const double *x, double *y);
/* Also dy, the exact derivative of y in the direction dx. */
int {{ name }}_derivative(const double *x, const double *dx, double *y, double *dy);
{% if has_interval %}int {{ name }}_interval(const double *x, double *y, double *lower, double *upper);
{% endif %}
const double {{ name }}_lower_bounds[] = {{ space.lower | array }};
const double {{ name }}_upper_bounds[] = {{ space.upper | array }};
{% for one in outputs if one.axis %}const double {{ name }}_axis_{{ one.identifier }}[] = {{ one.axis | array }};
{% endfor %}
enum { {{ NAME }}_FEATURES = {{ features }}, {{ NAME }}_WIDEST = {{ parts | map(attribute="width") | max }}, {{ NAME }}_DEPTH = {{ depth }} };

/* A network of SiLU layers. With places, it is run for each of them, which it takes as its last input. */
struct {{ name }}_part {
    int start, columns, width, is_log;
    const double *weights, *places, *offsets, *scales, *floors, *ceilings;
};
{% for part in parts %}{% set number = loop.index0 %}
{% for key, values in part.arrays.items() if values is not none %}static const double {{ name }}_{{ key }}_{{ number }}[] = {{ values | array }};
{% endfor %}{% endfor %}
static const struct {{ name }}_part {{ name }}_parts[] = {
{% for part in parts %}{% set number = loop.index0 %}    { {{ part.start }}, {{ part.columns }}, {{ part.width }}, {{ part.is_log | int }}{% for key, values in part.arrays.items() %}, {{ 0 if values is none else name ~ "_" ~ key ~ "_" ~ number }}{% endfor %} },
{% endfor %}};

/* Each number from -1 to 1 over its bounds, and 1 or 0 for each label. An unknown label gives NaN. */
static int {{ name }}_features(const double *given, const double *dx, double *f, double *df)
{
    double x[{{ NAME }}_INPUTS];
    int applies[{{ NAME }}_INPUTS], is_outside = 0, j;
    for (j = 0; j < {{ NAME }}_INPUTS; j++) { x[j] = given[j]; applies[j] = 1; }
{% for one in space.conditions %}    applies[{{ one.input }}] = applies[{{ one.on }}] && x[{{ one.on }}] >= {{ one.low | number }} && x[{{ one.on }}] <= {{ one.high | number }}{% for label in one.without %} && x[{{ one.on }}] != {{ inputs[one.on].codes[label] | number }}{% endfor %};
    if (!applies[{{ one.input }}]) x[{{ one.input }}] = {{ one.filler | number }};
{% endfor %}    for (j = 0; j < {{ NAME }}_INPUTS; j++)
        is_outside |= applies[j] && !({{ name }}_lower_bounds[j] <= x[j] && x[j] <= {{ name }}_upper_bounds[j]);
{% set ties, totals = space.scaled_ties() %}{% for tie in ties %}    is_outside |= fabs({% for weight in tie %}{{ weight | number }} * x[{{ loop.index0 }}] + {% endfor %}{{ (-totals[loop.index0]) | number }}) > 1;
{% endfor %}{% for one in inputs %}{% set j = loop.index0 %}{% if one.feature is none %}{% elif one.codes %}{% for code in one.codes.values() %}    f[{{ one.feature + loop.index0 }}] = x[{{ j }}] == {{ code | number }}; df[{{ one.feature + loop.index0 }}] = 0;
{% endfor %}    if ({% for code in one.codes.values() %}x[{{ j }}] != {{ code | number }}{{ " && " if not loop.last }}{% endfor %}) { f[{{ one.feature }}] = NAN; is_outside = 1; }
{% else %}    f[{{ one.feature }}] = ({{ "log" if space.logged[j] }}(x[{{ j }}]) - {{ one.middle | number }}) / {{ one.half | number }};
    df[{{ one.feature }}] = dx && applies[{{ j }}] ? dx[{{ j }}] / {{ one.half | number }}{% if space.logged[j] %} / x[{{ j }}]{% endif %} : 0;
{% endif %}{% endfor %}    (void)dx;
    return is_outside;
}

/* The rows of the matrix come first, and then the biases. Eight sums at a time keep the processor busy. */
static void {{ name }}_layer(const double *weights, int rows, int width, double of_biases, const double *in, double *out)
{
    int i, k, j;
    for (k = 0; k + 8 <= width; k += 8) {
        const double *w = weights + k;
        double a = 0, b = 0, c = 0, d = 0, e = 0, f = 0, g = 0, h = 0;
        for (i = 0; i <= rows; i++, w += i <= rows ? width : 0) {
            double v = i < rows ? in[i] : of_biases;
            a += v * w[0]; b += v * w[1]; c += v * w[2]; d += v * w[3];
            e += v * w[4]; f += v * w[5]; g += v * w[6]; h += v * w[7];
        }
        out[k] = a; out[k + 1] = b; out[k + 2] = c; out[k + 3] = d;
        out[k + 4] = e; out[k + 5] = f; out[k + 6] = g; out[k + 7] = h;
    }
    for (j = k; j < width; j++) {
        double sum = of_biases * weights[rows * width + j];
        for (i = 0; i < rows; i++) sum += in[i] * weights[i * width + j];
        out[j] = sum;
    }
}

/* With dy, the derivative is carried along. */
static void {{ name }}_network(const struct {{ name }}_part *part, const double *f, const double *df, int count, double *y, double *dy)
{
    double values[{{ NAME }}_WIDEST], changes[{{ NAME }}_WIDEST], sums[{{ NAME }}_WIDEST], slopes[{{ NAME }}_WIDEST];
    const double *weights = part->weights;
    int rows = {{ NAME }}_FEATURES + (part->places != 0), layer, k;
    for (layer = 0; layer < {{ NAME }}_DEPTH; layer++) {
        {{ name }}_layer(weights, rows, part->width, 1, layer ? values : f, sums);
        if (dy) {{ name }}_layer(weights, rows, part->width, 0, layer ? changes : df, slopes);
        for (k = 0; k < part->width; k++) {
            double gate = 1 / (1 + exp(-sums[k]));
            values[k] = sums[k] * gate;
            if (dy) changes[k] = slopes[k] * gate * (1 + sums[k] * (1 - gate));
        }
        weights += (rows + 1) * part->width;
        rows = part->width;
    }
    {{ name }}_layer(weights, rows, count, 1, values, y);
    if (dy) {{ name }}_layer(weights, rows, count, 0, changes, dy);
}

static double {{ name }}_clipped(const struct {{ name }}_part *part, int k, double y)
{
    return y < part->floors[k] ? part->floors[k] : y > part->ceilings[k] ? part->ceilings[k] : y;
}

static void {{ name }}_evaluate(const struct {{ name }}_part *part, double *f, double *df, double *y, double *dy)
{
    int k;
    y += part->start;
    if (dy) dy += part->start;
    if (!part->places) {{ name }}_network(part, f, df, part->columns, y, dy);
    for (k = 0; k < part->columns; k++) {
        double unclipped;
        if (part->places) {
            f[{{ NAME }}_FEATURES] = part->places[k];
            df[{{ NAME }}_FEATURES] = 0;
            {{ name }}_network(part, f, df, 1, y + k, dy ? dy + k : 0);
        }
        unclipped = part->offsets[k] + part->scales[k] * y[k];
        if (part->is_log) unclipped = exp(unclipped);
        y[k] = {{ name }}_clipped(part, k, unclipped);
        if (dy) dy[k] *= y[k] != unclipped ? 0 : part->scales[k] * (part->is_log ? unclipped : 1);
    }
}

int {{ name }}_derivative(const double *x, const double *dx, double *y, double *dy)
{
    double f[{{ NAME }}_FEATURES + 1], df[{{ NAME }}_FEATURES + 1];
    int is_outside = {{ name }}_features(x, dx, f, df), p;
    for (p = 0; p < {{ count }}; p++) {{ name }}_evaluate({{ name }}_parts + p, f, df, y, dy);
    return is_outside;
}

int {{ name }}_predict(const double *x, double *y)
{
    return {{ name }}_derivative(x, 0, y, 0);
}
{% if has_interval %}
/* Any dy takes the derivatives of y, of the lower ends and of the upper ends, one after the other. */
static int {{ name }}_ends(const double *x, const double *dx, double *y, double *lower, double *upper, double *dy)
{
    double f[{{ NAME }}_FEATURES + 1], df[{{ NAME }}_FEATURES + 1];
    int is_outside = {{ name }}_features(x, dx, f, df), p, side, k;
    for (p = 0; p < {{ count }}; p++) {
        const struct {{ name }}_part *part = {{ name }}_parts + p;
        {{ name }}_evaluate(part, f, df, y, dy);
        for (side = 1; side <= 2; side++) {
            double sign = side == 1 ? -1 : 1, *end = side == 1 ? lower : upper;
            double *change = dy ? dy + side * {{ NAME }}_COLUMNS : 0;
            {{ name }}_evaluate(part + side * {{ count }}, f, df, end, change);
            for (k = part->start; k < part->start + part->columns; k++) {
                double unclipped = y[k] + sign * end[k];
                end[k] = {{ name }}_clipped(part, k - part->start, unclipped);
                if (dy) change[k] = end[k] != unclipped ? 0 : dy[k] + sign * change[k];
            }
        }
    }
    return is_outside;
}

int {{ name }}_interval(const double *x, double *y, double *lower, double *upper)
{
    return {{ name }}_ends(x, 0, y, lower, upper, 0);
}
{% endif %}
