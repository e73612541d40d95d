// Makes uzram see a host with larger pages:
//   UZRAM_TEST_HOST_PAGE_BYTES=65536 node --import ./test/support/host-pages.js ...
import koffi from 'koffi';

const pageBytes = Number(process.env.UZRAM_TEST_HOST_PAGE_BYTES);
const { load } = koffi;
const libc = load(null);
const bind = (prototype) => libc.func(prototype);
const mmap = bind('intptr_t mmap(uintptr_t, size_t, int, int, int, long)');
const munmap = bind('int munmap(uintptr_t, size_t)');
const madvise = bind('int madvise(uintptr_t, size_t, int)');

const MAP_PRIVATE_ANONYMOUS = 0x22;
const MAP_FIXED = 0x10;

const roundUp = (bytes) => Math.ceil(bytes / pageBytes) * pageBytes;

/** As such a kernel does, these round lengths up, and deal only in aligned addresses. */
const replacements = {
  getpagesize: () => pageBytes,
  mmap(address, sizeBytes, protection, flags, fd, offset) {
    const start = address || mmap(0, roundUp(sizeBytes) + pageBytes, 0, MAP_PRIVATE_ANONYMOUS, -1, 0);
    if (start === -1) return -1;
    return mmap(roundUp(start), roundUp(sizeBytes), protection, flags | MAP_FIXED, fd, offset);
  },
  munmap: (address, sizeBytes) => munmap(address, roundUp(sizeBytes)),
  madvise: (address, sizeBytes, advice) =>
    address % pageBytes === 0 ? madvise(address, roundUp(sizeBytes), advice) : -1,
};

koffi.load = (name) => {
  const library = load(name);
  return { func: (prototype) => replacements[/(\w+)\(/.exec(prototype)[1]] ?? library.func(prototype) };
};
