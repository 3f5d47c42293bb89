// Takes OTLP and throws it away, so that it costs the machine as little as it can.
import { createServer } from 'node:http';
import { serve } from './answer.js';

serve(createServer((request, response) => request.on('end', () => response.end()).resume()));
