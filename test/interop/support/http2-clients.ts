import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { findProgram } from './daemon.js';

const run =
  (program: string, debianPackage: string) =>
  async (...args: string[]) =>
    (await promisify(execFile)(findProgram(program, debianPackage), args, { maxBuffer: 2 ** 24 })).stdout;

export const nghttp = run('nghttp', 'nghttp2-client');
export const h2load = run('h2load', 'nghttp2-client');
export const curl = (...args: string[]) => run('curl', 'curl')('-s', '--noproxy', '*', ...args);
