import { answer, serve } from './answer.js';

const { createServer, startRecorder } = await import(process.env.BUILD ?? 'conntrace');

serve(createServer({ recorder: await startRecorder(), maxKeepAliveRequests: -1, maxConnections: -1 }, answer));
