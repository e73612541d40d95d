import { parentPort, workerData } from 'node:worker_threads';
import { createCodec } from '../../dist/codec/registry.js';
import { compress } from './contract.js';

parentPort.postMessage(
  workerData.specs.map((spec) => compress(createCodec(spec), Buffer.from(workerData.text))),
);
