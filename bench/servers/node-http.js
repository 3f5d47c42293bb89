import { createServer } from 'node:http';
import { answer, serve } from './answer.js';

serve(createServer({ keepAliveTimeout: 60_000 }, answer));
