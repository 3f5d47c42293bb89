import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from 'node:fs';
import path from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { findProgram, notInstalled, startDaemon, type Listening } from './daemon.js';

const JAR = '/usr/share/java/tomcat10-embed-core.jar';
const SOURCE = fileURLToPath(new URL('../../support/tomcat/Reference.java', import.meta.url));
const CACHE = fileURLToPath(new URL('../../../.cache/tomcat', import.meta.url));
/** A JVM that lives for seconds gains nothing from the optimising compiler or a parallel collector. */
const QUICK_JVM = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData', '-Xmx256m'];
const READY = /^ready (\d+) (\d+)\n/m;

export const TOMCAT_SECRET = 'reference';

export interface Tomcat extends Listening {
  /** Speaks AJP/1.3, and wants `TOMCAT_SECRET`. */
  ajpPort: number;
}

/** Debian's Tomcat with the reference routes. Settings are connector attributes, and apply to both ports. */
export async function startTomcat(settings: Record<string, string | number | boolean> = {}): Promise<Tomcat> {
  if (!existsSync(JAR)) notInstalled('Tomcat', 'libtomcat10-embed-java');
  const classPath = [JAR, await compiled()].join(path.delimiter);
  const pairs = Object.entries(settings).map(([name, value]) => `${name}=${value}`);
  const daemon = await startDaemon({
    program: findProgram('java', 'default-jdk-headless'),
    prepare: (folder) => [...QUICK_JVM, '-cp', classPath, 'Reference', folder, ...pairs],
    ready: (started) => READY.test(started.log()),
  });
  const [, port, ajpPort] = READY.exec(daemon.log())!;
  return { ...daemon, port: Number(port), ajpPort: Number(ajpPort) };
}

/** Compiling takes as long as starting does, so each version of the source is compiled once. */
async function compiled(): Promise<string> {
  const classes = path.join(CACHE, createHash('sha256').update(readFileSync(SOURCE)).digest('hex').slice(0, 16));
  if (existsSync(classes)) return classes;
  const javac = findProgram('javac', 'default-jdk-headless');
  mkdirSync(CACHE, { recursive: true });
  const draft = mkdtempSync(`${classes}-`);
  try {
    const jvm = QUICK_JVM.map((flag) => `-J${flag}`);
    await promisify(execFile)(javac, [...jvm, '-proc:none', '-cp', JAR, '-d', draft, SOURCE]);
    renameSync(draft, classes);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    // Another test file may have got there first.
    if (!existsSync(classes)) throw error;
  }
  return classes;
}
