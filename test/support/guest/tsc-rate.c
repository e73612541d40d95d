// Prints the rate of the CPU's time-stamp counter in kHz.
#include <stdio.h>
#include <time.h>
#include <unistd.h>
#include <x86intrin.h>

struct reading {
  double ms, ticks;
};

// Tries again if the process lost the CPU between the two clocks.
static struct reading read_clocks(void) {
  for (;;) {
    struct timespec time;
    unsigned long long before = __rdtsc();
    clock_gettime(CLOCK_MONOTONIC_RAW, &time);
    if (__rdtsc() - before < 50000) return (struct reading){time.tv_sec * 1e3 + time.tv_nsec / 1e6, before};
  }
}

int main(void) {
  struct reading start = read_clocks();
  usleep(100000);
  struct reading end = read_clocks();
  printf("%.0f", (end.ticks - start.ticks) / (end.ms - start.ms));
}
