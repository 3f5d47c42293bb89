import { createServer, startRecorder } from 'conntrace';
import { answer, serve } from './answer.js';

serve(createServer({ recorder: await startRecorder(), maxKeepAliveRequests: -1, maxConnections: -1 }, answer));
