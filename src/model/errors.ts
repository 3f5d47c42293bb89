/** A failure whose message is all that the user needs: no stack trace. Commands exit with 1. */
export class ConntraceError extends Error {
  override name = 'ConntraceError';
}

/** A wrong option or argument. Commands exit with 2. */
export class UsageError extends ConntraceError {
  override name = 'UsageError';
}

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}
