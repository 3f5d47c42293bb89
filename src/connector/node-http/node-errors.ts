// Errors with the codes that node:http gives, since frameworks test for them.

const coded = <E extends Error>(error: E, code: string): E => Object.assign(error, { code });

export const invalidChunkType = (chunk: unknown): Error =>
  coded(
    new TypeError(
      `The chunk must be a string, a Buffer or a Uint8Array, not ${chunk === null ? 'null' : typeof chunk}`,
    ),
    chunk === null ? 'ERR_STREAM_NULL_VALUES' : 'ERR_INVALID_ARG_TYPE',
  );

export const unknownEncoding = (encoding: string): Error =>
  coded(new TypeError(`Unknown encoding: ${encoding}`), 'ERR_UNKNOWN_ENCODING');

export const writeAfterEnd = (): Error => coded(new Error('write after end'), 'ERR_STREAM_WRITE_AFTER_END');

export const alreadyFinished = (): Error =>
  coded(new Error('Cannot call end after a stream was finished'), 'ERR_STREAM_ALREADY_FINISHED');

export const destroyed = (): Error =>
  coded(new Error('Cannot call write after a stream was destroyed'), 'ERR_STREAM_DESTROYED');

export const aborted = (): Error => coded(new Error('aborted'), 'ECONNRESET');
