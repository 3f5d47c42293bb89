import { randomUUID } from 'node:crypto';
import { hostname } from 'node:os';
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import type { Resource } from '@opentelemetry/resources';

/** For records that some other process made, so it says nothing about this one. */
export function serviceResource(service: string): Resource {
  return defaultResource()
    .merge(detectResources({ detectors: [envDetector] }))
    .merge(resourceFromAttributes({ 'service.name': service }));
}

/** Not the SDK's process detector: it sends the command line, which may hold a secret. */
export function processResource(service: string): Resource {
  return resourceFromAttributes({
    // Keeps apart the metrics of several processes of one service.
    'service.instance.id': randomUUID(),
    'host.name': hostname(),
    'process.pid': process.pid,
    'process.runtime.name': 'nodejs',
    'process.runtime.version': process.versions.node,
  }).merge(serviceResource(service));
}
