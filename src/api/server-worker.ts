// The thread behind startDashboardThread. It posts its URL, and stops at the first message.
import '../runtime/thread-output.js';
import { parentPort, workerData } from 'node:worker_threads';
import { startDashboard } from './server.js';
import type { DashboardSettings } from './settings.js';

const dashboard = await startDashboard(workerData as DashboardSettings);
parentPort!.once('message', () => void dashboard.close());
parentPort!.postMessage(dashboard.url);
