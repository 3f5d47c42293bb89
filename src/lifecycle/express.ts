// Express destroys the socket when it meets an error after a response has begun. Only the caller's file shows that.
import type { Facts } from '../model/facts.js';

export const EXPRESS_FINAL_HANDLER = /[\\/]finalhandler[\\/]/;
export const EXPRESS_FAILED: Facts = { detail: 'Express met an error after the response had begun' };
