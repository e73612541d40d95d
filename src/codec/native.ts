import type koffi from 'koffi';

/** C functions by our names for them. Every argument and result is a size, a status or an address. */
export type Bound<Prototypes> = Readonly<Record<keyof Prototypes, (...values: number[]) => number>>;

/** Throws if the library lacks one of the functions. */
export function bindFunctions<Prototypes extends Record<string, string>>(
  library: ReturnType<typeof koffi.load>,
  prototypes: Prototypes,
): Bound<Prototypes> {
  const functions = Object.entries(prototypes).map(([name, prototype]) => [name, library.func(prototype)]);
  return Object.fromEntries(functions) as Bound<Prototypes>;
}
