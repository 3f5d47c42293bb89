import { Redis } from 'ioredis';
import { drive } from './driven.js';

const redis = new Redis(Number(process.env.REDIS_PORT), '127.0.0.1');
drive(() => redis.get('key'));
