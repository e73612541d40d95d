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

const roundUp = (bytes) => Math.ceil(bytes / pageBytes) * pageBytes;

/** As such a kernel does, these round lengths up, and deal only in aligned addresses. */
const replacements = {
  getpagesize: () => pageBytes,
  mmap(address, sizeBytes, ...rest) {
    if (address !== 0) return mmap(address, roundUp(sizeBytes), ...rest);
    const mapped = mmap(0, roundUp(sizeBytes) + pageBytes, ...rest);
    return mapped === -1 ? -1 : roundUp(mapped);
  },
  munmap: (address, sizeBytes) => munmap(address, roundUp(sizeBytes)),
  madvise: (address, sizeBytes, advice) =>
    address % pageBytes === 0 ? madvise(address, roundUp(sizeBytes), advice) : -1,
};

koffi.load = (name) => {
  const library = load(name);
  return { func: (prototype) => replacements[/(\w+)\(/.exec(prototype)[1]] ?? library.func(prototype) };
};
