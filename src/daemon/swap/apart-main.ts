// The program that swapOffApart runs.

import { messageOf } from '../../linux/errno.js';
import { shedHardening } from '../hardening.js';
import type { ApartReply } from './apart.js';
import { swapOff } from './swap-off.js';

let reply: ApartReply;
try {
  shedHardening();
  reply = { devicePaths: await swapOff({ socketPath: process.argv[2] }) };
} catch (error) {
  reply = { failure: messageOf(error) };
}
process.stdout.write(`${JSON.stringify(reply)}\n`);
