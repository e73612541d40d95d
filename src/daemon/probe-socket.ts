import { createConnection } from 'node:net';

/** Connects and hangs up. Resolves to the error if nothing listens there, or nothing that we may reach. */
export function probeSocket(path: string): Promise<Error | undefined> {
  return new Promise((resolve) => {
    const probe = createConnection({ path }, () => {
      probe.destroy();
      resolve(undefined);
    });
    probe.on('error', resolve);
  });
}
