/* Programs with the habits of old code. Usage: HABITS [VALUE] ADDRESS, or ADDRESS HABITS [VALUE]
 *
 * mu ~ N(0, 1), and y ~ N(mu + z, 0.5). The noise z is zero, or N(0, 1) from the program's own generator.
 */
#define _GNU_SOURCE
#include <math.h>
#include <pyprob_like.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static const char *habits, *value;
static uint64_t state;
static int runs;

static int has(const char *habit) { return strstr(habits, habit) != NULL; }

static double uniform(void) {
  for (int i = 0; i < 3; ++i) state = (state ^ state >> 29) * 6364136223846793005u + 1442695040888963407u;
  return ((state >> 11) + 0.5) / 9007199254740992.0;
}

static void write_to(const char *path, const char *mode, double number) {
  FILE *file = fopen(path, mode);
  fprintf(file, "%+.17e\n", number);
  fclose(file);
}

static void simulate(void *context) {
  ++runs;
  if (has("once") && runs == 2) abort();
  double mu = ppl_sample(ppl_normal(0, 1), "mu"), z = 0;
  if ((has("second") && runs == 2) || (has("fifth") && runs == 5) || (has("crash") && mu > 0)) _exit(1);
  if (has("noise")) z = sqrt(-2 * log(uniform())) * cos(2 * M_PI * uniform());
  if (has("coin")) z = uniform() < 0.5;
  if (has("pointer")) {
    char address[64];
    snprintf(address, sizeof address, "[forward()+0x%s%x]", has("long") ? "55d0c0de" : "", 0x1000 + getpid() % 0xf000);
    ppl_site site = {NULL, address, NULL, NULL, 0};
    ppl_sample_one(site, ppl_normal(0, 1), 1);
  }
  if (has("log")) write_to("log.txt", "a", mu);
  if (has("write")) write_to(value, "w", mu);
  if (has("read")) {
    ppl_sample(ppl_normal(0, 1), "meanwhile");
    FILE *file = fopen(value, "r");
    if (fscanf(file, "%lf", &mu) != 1) _exit(1);
    fclose(file);
  }
  ppl_tag(runs, "run");
  ppl_tag(atof(getenv("PYPROB_LIKE_COPY") ? getenv("PYPROB_LIKE_COPY") : "-1"), "copy");
  ppl_observe(ppl_normal(mu + z, 0.5), "y");
  ppl_result(z);
}

int main(int argc, char **argv) {
  const int address_is_first = strstr(argv[1], "://") != NULL;
  habits = argv[1 + address_is_first];
  value = argv[2 + address_is_first];
  if (has("clock")) state = time(NULL);
  if (has("argument")) state = atol(value);
  if (has("environment")) state = atol(getenv("PYPROB_LIKE_SEED"));
  ppl_model model = {sizeof(ppl_model), "legacy", simulate, NULL, 1, 0, NULL};
  return ppl_serve(&model, argv[address_is_first ? 1 : argc - 1]);
}
