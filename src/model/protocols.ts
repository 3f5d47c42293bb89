// The sockets that carry no HTTP, and how their protocol is told. Nothing of what they carry is decoded or kept.
import type { ConnectionRecord } from './records.js';

/** By the packages that speak nothing else. */
const PACKAGES = {
  postgres: ['pg', 'postgres'],
  redis: ['ioredis', 'iovalkey', 'redis', '@redis/client'],
  mysql: ['mysql', 'mysql2', 'mariadb'],
  mongodb: ['mongodb'],
  mssql: ['tedious'],
  cassandra: ['cassandra-driver'],
  memcached: ['memcached', 'memjs'],
  amqp: ['amqplib', 'rhea'],
  kafka: ['kafkajs'],
  mqtt: ['mqtt'],
  nats: ['nats', '@nats-io/transport-node'],
  smtp: ['nodemailer'],
  ldap: ['ldapjs', 'ldapts'],
  ssh: ['ssh2'],
};

type Named = keyof typeof PACKAGES;

/** How a connection's first bytes begin, as Latin-1. */
const OPENINGS: [Named, RegExp][] = [
  // A startup message of version 3, or a request to cancel or to encrypt.
  // oxlint-disable-next-line no-control-regex
  ['postgres', /^\0\0..(\0\x03\0[\0-\x02]user\0|\x04\xd2\x16[./0])/s],
  ['redis', /^\*\d+\r\n\$\d+\r\n/],
  // oxlint-disable-next-line no-control-regex
  ['mysql', /^.\0\0\0\n\d+\.\d+\./s],
  ['amqp', /^AMQP/],
  // oxlint-disable-next-line no-control-regex
  ['mqtt', /^\x10.{1,2}\0\x04MQTT/s],
  ['nats', /^INFO \{"/],
  ['ssh', /^SSH-\d\.\d+-/],
];

export const OPENING_BYTES = 16;

export const protocolOfPackage = (name: string | undefined): string | undefined =>
  Object.entries(PACKAGES).find(([, names]) => name !== undefined && names.includes(name))?.[0];

export const protocolOfOpening = (start: string): string | undefined =>
  OPENINGS.find(([, pattern]) => pattern.test(start))?.[0];

const RAW_PROTOCOLS = new Set(['tcp', 'unix', ...Object.keys(PACKAGES)]);

/** Whether it was recorded as a plain socket, with no eye for requests. */
export const isRaw = ({ source, protocol }: Pick<ConnectionRecord, 'source' | 'protocol'>): boolean =>
  source === 'kernel' || (source === 'node' && RAW_PROTOCOLS.has(protocol));
