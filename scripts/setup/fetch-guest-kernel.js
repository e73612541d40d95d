import { guestSkipReason } from '../../test/support/guest.js';
import { KERNELS, kernelFolder } from '../../test/support/guest/kernel.js';

if (!guestSkipReason()) for (const kernel of KERNELS) kernelFolder(kernel);
