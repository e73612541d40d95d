import { guestSkipReason } from '../../test/support/guest.js';
import { kernelFolder } from '../../test/support/guest/kernel.js';

if (!guestSkipReason()) kernelFolder();
