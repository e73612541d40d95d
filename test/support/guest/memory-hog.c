// Fills memory, and proves that every word of it comes back from swap.
#define _GNU_SOURCE
#include <getopt.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

static const char usage[] =
    "Usage: memory-hog [OPTION]... MIB\n"
    "Writes MIB mebibytes and checks every page. Exits with 0 if all was intact, and 1 if not.\n"
    "  --passes N      write and check this many times, with new contents each time (default 1)\n"
    "  --content KIND  typical (like a program's heap: about 2.7 to 1 with lz4) or random\n"
    "  --to-and-fro    turn round at each end, so that what is still in memory need not be swapped in\n"
    "  --scattered     after the first write, visit the pages in no order that read-ahead could follow\n"
    "  --hold FILE     create FILE after the last write, and check only after SIGUSR1\n"
    "  --ballast       only take the memory and lock it, quickly; use it with --hold\n"
    "  --dump          write the pages to standard output instead\n"
    "  --name NAME     start each line of progress with NAME\n";

enum { PAGE_BYTES = 4096, PAGE_WORDS = 512, PAGES_PER_MIB = 256, STAMP_EVERY_WORDS = 128 };
enum { SAMPLE_WORDS = 64 * 1024, REPORT_EVERY_SECONDS = 5 };
// A prime, so that stepping by it meets every page once.
enum { SCATTER_STEP = 1000003 };

static uint64_t sample[SAMPLE_WORDS + 2 * PAGE_WORDS];
static const char *name = "memory-hog";
static int random_content, to_and_fro, scattered;
static uint64_t run_seed;
static double started_at;

static uint64_t scramble(uint64_t value) {
  value = (value ^ (value >> 31)) * 0x9e3779b97f4a7c15;
  return value ^ (value >> 29);
}

static uint64_t draw(uint64_t limit) {
  static uint64_t counter;
  return scramble(scramble(++counter)) % limit;
}

// Typical pages are cut from this stretch of make-believe heap: zeros, records, text and a little noise.
static void make_sample(void) {
  static const char words[][8] = {"request ", "buffer, ", "length: ", "the page", "/usr/lib", "function",
                                  "return; ", "{\"name\":", " of the ", "content-", "index = ", "object. "};
  for (size_t at = 0; at < SAMPLE_WORDS + PAGE_WORDS;) {
    uint64_t kind = draw(100), heap = 0x7f3a00000000 + (draw(4096) << 20);
    for (size_t count = 16 + draw(112), index = 0; index < count; index++, at++) {
      if (kind < 26) sample[at] = 0;
      else if (kind < 70 && index % 4 == 0) sample[at] = heap + 16 * draw(4096);
      else if (kind < 70) sample[at] = index % 4 == 1 ? draw(300) : heap >> (index % 4 * 8);
      else if (kind < 90) memcpy(&sample[at], words[draw(sizeof words / 8)], 8);
      else sample[at] = draw(UINT64_MAX);
    }
  }
}

static uint64_t key_of(size_t page, int pass) { return scramble(scramble(run_seed + page) + pass); }

static void write_page(uint64_t *words, uint64_t key) {
  if (random_content) {
    for (int at = 0; at < PAGE_WORDS; at++) words[at] = scramble(key + at * 0xd1342543de82ef95);
    return;
  }
  const volatile uint64_t *source = sample + key % SAMPLE_WORDS;
  for (int at = 0; at < PAGE_WORDS; at++) words[at] = source[at];
  for (int at = 0; at < PAGE_WORDS; at += STAMP_EVERY_WORDS) words[at] ^= key;
}

static int page_is_intact(const uint64_t *words, uint64_t key) {
  uint64_t difference = 0;
  if (random_content) {
    for (int at = 0; at < PAGE_WORDS; at++) difference |= words[at] ^ scramble(key + at * 0xd1342543de82ef95);
    return difference == 0;
  }
  const uint64_t *source = sample + key % SAMPLE_WORDS;
  for (int stamp = 0; stamp < PAGE_WORDS; stamp += STAMP_EVERY_WORDS) {
    difference |= words[stamp] ^ source[stamp] ^ key;
    for (int at = 1; at < STAMP_EVERY_WORDS; at++) difference |= words[stamp + at] ^ source[stamp + at];
  }
  return difference == 0;
}

static double now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec + time.tv_nsec / 1e9;
}

// Checks what pass `old_pass` wrote, and writes `new_pass`. Zero leaves that half out.
static void sweep(uint64_t *memory, size_t pages, int old_pass, int new_pass) {
  static double reported_at;
  int backwards = to_and_fro && old_pass % 2;
  for (size_t done = 0; done < pages; done++) {
    size_t within_mib = done % PAGES_PER_MIB;
    size_t page = backwards ? pages - PAGES_PER_MIB - (done - within_mib) + within_mib : done;
    if (scattered && old_pass) page = page * SCATTER_STEP % pages;
    uint64_t *words = memory + page * PAGE_WORDS;
    if (old_pass && !page_is_intact(words, key_of(page, old_pass))) {
      printf("%s: CORRUPT page %zu of pass %d\n", name, page, old_pass);
      exit(1);
    }
    if (new_pass) write_page(words, key_of(page, new_pass));
    if (page % 64 == 0 && now() - started_at - reported_at >= REPORT_EVERY_SECONDS) {
      reported_at = now() - started_at;
      printf("%s: %s pass %d, at %zu MiB after %.0f s\n", name, new_pass ? "writing" : "checking",
             new_pass ? new_pass : old_pass, done / PAGES_PER_MIB, reported_at);
    }
  }
}

static void hold(const char *path) {
  sigset_t release;
  int received;
  sigemptyset(&release);
  sigaddset(&release, SIGUSR1);
  sigprocmask(SIG_BLOCK, &release, NULL);
  FILE *file = fopen(path, "w");
  if (!file || fclose(file) != 0) perror(path), exit(2);
  sigwait(&release, &received);
}

static int dump(size_t pages) {
  uint64_t words[PAGE_WORDS];
  for (size_t page = 0; page < pages; page++) {
    write_page(words, key_of(page, 1));
    if (fwrite(words, PAGE_BYTES, 1, stdout) != 1) return 2;
  }
  return 0;
}

int main(int argc, char **argv) {
  static const struct option options[] = {{"passes", 1, 0, 'p'}, {"content", 1, 0, 'c'}, {"hold", 1, 0, 'h'},
                                          {"ballast", 0, 0, 'b'}, {"dump", 0, 0, 'd'},   {"name", 1, 0, 'n'},
                                          {"to-and-fro", 0, 0, 't'}, {"scattered", 0, 0, 's'}, {0, 0, 0, 0}};
  const char *hold_path = NULL;
  int passes = 1, ballast = 0, dumping = 0;
  for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
    if (option == 'p') passes = atoi(optarg);
    else if (option == 'c' && !strcmp(optarg, "random")) random_content = 1;
    else if (option == 'c' && !strcmp(optarg, "typical")) random_content = 0;
    else if (option == 'h') hold_path = optarg;
    else if (option == 't') to_and_fro = 1;
    else if (option == 's') scattered = 1;
    else if (option == 'b') ballast = 1;
    else if (option == 'd') dumping = 1;
    else if (option == 'n') name = optarg;
    else return fputs(usage, stderr), 2;
  }
  long size_mib = optind == argc - 1 ? atol(argv[optind]) : 0;
  if (size_mib <= 0 || passes <= 0) return fputs(usage, stderr), 2;
  size_t pages = size_mib * PAGES_PER_MIB;

  make_sample();
  if (dumping) return dump(pages);
  setvbuf(stdout, NULL, _IOLBF, 0);
  run_seed = scramble(getpid());
  started_at = now();
  uint64_t *memory =
      mmap(NULL, pages * PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (memory == MAP_FAILED) return perror("mmap"), 2;

  if (ballast && mlock(memory, pages * PAGE_BYTES) != 0) return perror("mlock"), 2;
  for (int pass = 1; pass <= passes && !ballast; pass++) sweep(memory, pages, pass - 1, pass);
  if (hold_path) hold(hold_path);
  if (ballast) return 0;
  sweep(memory, pages, passes, 0);
  printf("%s: intact, %ld MiB, %d passes, %.1f s\n", name, size_mib, passes, now() - started_at);
  return 0;
}
