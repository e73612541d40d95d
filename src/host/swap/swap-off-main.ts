// The program that swapOffInChild runs.

import { messageOf } from '../../linux/errno.js';
import { shedHardening } from '../guard/hardening-steps.js';
import { type ChildReply, swapOff } from './swap-off.js';

let reply: ChildReply;
try {
  shedHardening();
  reply = { devicePaths: await swapOff({ socketPath: process.argv[2] }) };
} catch (error) {
  reply = { failure: messageOf(error) };
}
process.stdout.write(`${JSON.stringify(reply)}\n`);
